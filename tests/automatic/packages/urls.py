from django.conf import settings
from django.contrib import admin
from django.contrib.auth.backends import ModelBackend
from django.urls import path
from rest_framework import pagination, routers, serializers, viewsets
from taggit.serializers import TaggitSerializer, TagListSerializerField

from autocache_refs.auth import CachedUserMixin
from tests.automatic.packages.models import Post


class CachedBackend(CachedUserMixin, ModelBackend):
    pass


def posts():
    return (Post.objects if settings.AUTOMATIC else Post.cache).all()


class PostSerializer(TaggitSerializer, serializers.ModelSerializer):
    tags = TagListSerializerField()
    shop_name = serializers.CharField(source="shop.name", read_only=True)

    class Meta:
        model = Post
        fields = ["id", "title", "shop", "shop_name", "tags"]


class Pages(pagination.PageNumberPagination):
    page_size = 2


class PostViews(viewsets.ModelViewSet):
    serializer_class, pagination_class = PostSerializer, Pages

    def get_queryset(self):
        return posts() if settings.AUTOMATIC else posts().prefetch_related("shop", "tags")


@admin.register(Post)
class PostAdmin(admin.ModelAdmin):
    list_display = ["title", "shop" if settings.AUTOMATIC else "cached_shop"]
    list_filter = ["shop", "title"] if settings.AUTOMATIC else ["title"]
    search_fields = ["title"]

    def get_queryset(self, request):
        return posts()

    def cached_shop(self, post):
        return post.cache.shop


router = routers.SimpleRouter()
router.register("posts", PostViews, "post")
urlpatterns = [path("admin/", admin.site.urls), *router.urls]
