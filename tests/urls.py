from django.contrib import admin
from django.urls import path

from tests.testapp import views

urlpatterns = [
    path("admin/", admin.site.urls),
    path("people/<int:pk>/", views.person),
    path("async/people/<int:pk>/", views.person_async),
    path("me/", views.me),
]
