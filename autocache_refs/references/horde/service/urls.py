"""The routes that only Horde's programs use."""

from django.urls import path

from autocache_refs.references.api.routing import route
from autocache_refs.references.horde.service import keys, polling, reviews, search, summaries, writes

V1, V2 = "model_references/v1/", "model_references/v2/"
QUEUE = f"{V2}pending_queue/"

urlpatterns = [
    path("heartbeat", route(polling.heartbeat)),
    path(f"{V1}metadata/last_updated", route(polling.last_updated)),
    path(f"{V2}metadata/last_updated", route(polling.last_updated)),
    path(f"{V2}image_generation/baselines/export", route(polling.baselines)),
    path(f"{V2}me/roles", route(keys.my_roles)),
    path(f"{QUEUE}changes", route(reviews.changes)),
    path(f"{QUEUE}changes/<int:change_id>", route(reviews.change)),
    path(f"{QUEUE}changes/<int:change_id>/diff", route(reviews.diff)),
    path(f"{QUEUE}changes/<int:change_id>/apply", route(POST=reviews.apply_one)),
    path(f"{QUEUE}batches", route(POST=reviews.review)),
    path(f"{QUEUE}apply", route(POST=reviews.apply_many)),
    path(f"{QUEUE}apply_batch/<int:batch_id>", route(POST=reviews.apply_many)),
    path(f"{QUEUE}audit/current", route(reviews.undecided)),
    path(f"{QUEUE}audit/batches", route(reviews.batches)),
    path(f"{QUEUE}audit/batches/<int:batch_id>", route(reviews.batch)),
    path("model_references/statistics/<str:category>", route(summaries.statistics)),
    path(f"{V2}text_generation/groups", route(summaries.groups)),
    path(f"{V2}text_generation/group", route(summaries.group)),
    path(f"{V2}search", route(search.everywhere, POST=writes.put), {"category": "search"}),
    path(f"{V2}<str:category>/search", route(search.in_category)),
    path(f"{V2}<str:category>/pending", route(reviews.pending_records)),
    path(f"{V2}<str:category>/add", route(POST=writes.put)),
]
