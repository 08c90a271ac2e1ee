"""Runs inside the emulated machine, so that a test can make system calls there one at a time.

Each connection is a process of its own, which keeps its variables, descriptors and locks until the connection ends.
A request is a JSON string of Python on one line. The reply has the value of its last expression, or its error.
"""

import ast
import errno
import fcntl
import json
import mmap
import os
import random
import signal
import socket
import stat
import subprocess
import sys
import textwrap
import time
import traceback

MiB = 1 << 20


def sh(script):
    done = subprocess.run(["bash", "-euo", "pipefail", "-c", script], capture_output=True, errors="replace")
    if done.returncode != 0:
        raise RuntimeError(f"exit status {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def become(uid, gid, groups):
    os.setgroups(groups)
    os.setgid(gid)
    os.setuid(uid)
    os.environ["HOME"] = "/nonexistent"


def noise(size, seed=0):
    """Bytes that depend only on the seed. Their period is prime, so a misplaced page or stripe shows."""
    period = random.Random(seed).randbytes(65521)
    return (period * (size // len(period) + 1))[:size]


def read(path):
    with open(path, "rb") as file:
        return file.read()


def write(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def forget(path):
    """Drops a file's pages from the cache, so that the next read goes to a server."""
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def evaluate(source, variables):
    body = ast.parse(textwrap.dedent(source)).body
    last = body.pop().value if isinstance(body[-1], ast.Expr) else ast.Constant(None, lineno=1, col_offset=0)
    exec(compile(ast.Module(body, []), "<test>", "exec"), variables)
    return eval(compile(ast.Expression(last), "<test>", "eval"), variables)


def serve(connection):
    variables = dict(globals())
    for request in connection.makefile():
        try:
            reply = json.dumps({"value": evaluate(json.loads(request), variables)}, default=repr)
        except Exception as error:
            code = errno.errorcode.get(getattr(error, "errno", None))
            reply = json.dumps({"error": traceback.format_exc(-1), "code": code})
        connection.sendall(f"{reply}\n".encode())


def main(host, port):
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    listener = socket.create_server((host, int(port)))
    print("listening", flush=True)
    while True:
        connection, _ = listener.accept()
        if os.fork() == 0:
            try:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                serve(connection)
            finally:
                os._exit(0)
        connection.close()


main(*sys.argv[1:])
