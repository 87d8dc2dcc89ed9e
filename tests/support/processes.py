"""Another process of the site under test. It runs each line of Python it is sent, and answers in JSON."""

import json
import os
import signal
import subprocess
import sys


class Process:
    def __init__(self, env):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.popen = subprocess.Popen([sys.executable, "-m", __name__], env=env, text=True, **pipes)

    def send(self, code):
        print(json.dumps(code), file=self.popen.stdin, flush=True)

    def receive(self):
        """The value of the expression that was sent, or "killed"."""
        line = self.popen.stdout.readline()
        if not line:
            assert self.popen.wait() == -signal.SIGKILL
            return "killed"
        return json.loads(line)

    def __call__(self, code):
        self.send(code)
        return self.receive()

    def exit(self):
        self.popen.stdin.close()
        assert self.popen.wait(30) == 0

    def kill(self):
        self.popen.kill()
        self.popen.wait()
        self.popen.stdin.close()
        self.popen.stdout.close()


def die(*args, **kwargs):
    os.kill(os.getpid(), signal.SIGKILL)


def serve():
    if os.environ.get("TEST_GEVENT"):
        from gevent import monkey

        monkey.patch_all()
    import django

    django.setup()
    from django.core.management import call_command  # noqa: F401
    from django.db import connection, transaction  # noqa: F401

    import autocache_refs
    from autocache_refs.store.stores import store_for  # noqa: F401
    from tests.testapp import models

    names = {**vars(models), **vars(autocache_refs), **globals(), **locals()}
    for line in sys.stdin:
        code = json.loads(line)
        try:
            compiled = compile(code, "<test>", "eval")
        except SyntaxError:
            compiled = compile(code, "<test>", "exec")
        print(json.dumps(eval(compiled, names), default=str), flush=True)


if __name__ == "__main__":
    serve()
