import subprocess


def check_no_way_out():
    interfaces = subprocess.run(["ip", "-o", "link", "show", "up"], capture_output=True, text=True)
    assert [line.split()[1] for line in interfaces.stdout.splitlines()] == ["lo:"], (
        "run this through test_in_isolation.py"
    )
