"""Subdomains on Ray actors.

    backend → link ═ pipe ═ ray_process → pool → actor → host

Ray reads its settings once, at import, installs signal handlers, and ties its processes to the
thread that started them. So Ray runs in a child process, the driver, unless the user has connected
already; then the backend uses a pool directly.
"""
