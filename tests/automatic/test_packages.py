"""Reads through other packages' managers and views are hits, and right after each write."""

import json
import subprocess
import sys

import pytest

pytestmark = pytest.mark.engine("sqlite")

PACKAGES = ["polymorphic", "parler", "modeltranslation", "safedelete", "taggit", "rest_framework", "admin"]


@pytest.fixture(scope="module", params=["automatic", "explicit"])
def problems(request, redis_server, tmp_path_factory):
    redis_server.client.flushall()
    arguments = [request.param, redis_server.url, str(tmp_path_factory.mktemp("packages"))]
    command = [sys.executable, "-m", "tests.automatic.packages", *arguments]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("package", PACKAGES)
def test_reads_are_hits_and_right(problems, package):
    assert not problems[package], "\n".join(problems[package])
