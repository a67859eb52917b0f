"""Subdomains on Ray actors.

    backend → connection ═ pipe ═ ray_process ┄ ray:// ┄ director → pool → tree of workers

Ray reads its settings once, at import, installs signal handlers, and ties its processes to the
thread that started them. So Ray runs in a child process, the driver, unless the user has connected
already. Over ray://, the pool and the rounds move to a director, an actor on the head.

A job is a whole run in an actor on the head, which outlives its client. The two meet only on the
job board, in Ray's key-value store.
"""
