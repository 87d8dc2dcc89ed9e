"""A primary's users, and a client that sends their keys."""

import json

from django.contrib.auth.models import User
from django.test import Client

API = "/api/model_references/"
QUEUE = "v2/pending_queue/"
ANONYMOUS = "0000000000"

DAWN = {
    "name": "Dawn",
    "baseline": "sketch_1",
    "nsfw": False,
    "tags": ["sky", "warm"],
    "metadata": {"created_at": 5, "created_by": "importer", "note": "first"},
    "licensing": {"license_expression": "MIT"},
}


def image(name, **fields):
    return {"name": name, "baseline": "sketch_1", "nsfw": False, **fields}


def user_of(key):
    return User.objects.filter(username=key.removeprefix("key-of-")).first() if "key-of-" in key else None


class Caller:
    def __init__(self, key=None):
        self.client = Client(enforce_csrf_checks=True, headers={"apikey": key} if key else {})

    def send(self, method, path, body=None):
        data = body if isinstance(body, bytes) else "" if body is None else json.dumps(body)
        return self.client.generic(method, API + path, data, "application/json")

    def status(self, method, path, body=None):
        return self.send(method, path, body).status_code

    def __call__(self, method, path, body=None, status=200):
        response = self.send(method, path, body)
        assert response.status_code == status, response.text
        return response.json()

    def get(self, path, status=200):
        return self("GET", path, status=status)

    def create(self, name, category="image_generation", **fields):
        return self("POST", f"v2/{category}", image(name, **fields), 202)["change_id"]

    def update(self, name, **fields):
        return self("PUT", f"v2/image_generation/model/{name}", image(name, **fields), 202)["change_id"]

    def delete(self, name):
        return self("DELETE", f"v2/image_generation/model/{name}", status=202)["change_id"]

    def approve(self, *ids, title="Weekly"):
        return self("POST", f"{QUEUE}batches", {"batch_title": title, "approved_ids": ids})["batch_id"]

    def apply(self, change_id, status=200):
        return self("POST", f"{QUEUE}changes/{change_id}/apply", status=status)

    def state(self, *ids):
        return [self.get(f"{QUEUE}changes/{each}")["status"] for each in ids]
