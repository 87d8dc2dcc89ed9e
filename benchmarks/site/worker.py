"""A contender's process. It answers each line of JSON, a name and arguments, with another."""

import json
import sys

import django
from django.core.management import call_command


def serve() -> None:
    django.setup()
    from benchmarks.site import data, scale, workloads

    call_command("migrate", run_syncdb=True, verbosity=0)
    data.populate()
    suite = workloads.Workloads()
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        function = getattr(suite, name) if name in ("warm", "measure") else getattr(scale, name)
        print(json.dumps(function(*arguments)), flush=True)


if __name__ == "__main__":
    serve()
