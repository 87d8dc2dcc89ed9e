"""For a follower that a test starts."""

import json
import os

from tests.settings import *  # noqa: F403
from tests.settings import DATABASES

DATABASES["followed"] = json.loads(os.environ["TEST_FOLLOWED"])


class CacheTableRouter:
    def db_for_read(self, model, **hints):
        return "followed"

    db_for_write = db_for_read


DATABASE_ROUTERS = [CacheTableRouter()]
