from django.urls import path

from example_project.library import catalogue, figures, reading_list, views

urlpatterns = [
    path("", views.books, name="books"),
    path("subjects/<slug:slug>/", views.books, name="subject"),
    path("books/<slug:slug>/", views.book, name="book"),
    path("books/<slug:slug>/list/", reading_list.toggle, name="reading_list"),
    path("people/", views.people, name="people"),
    path("people/<slug:slug>/", views.person, name="person"),
    path("authorship/", views.authorship, name="authorship"),
    path("figures/", figures.figures, name="figures"),
    path("catalogue/", catalogue.category, name="catalogue"),
    path("catalogue/<str:name>/", catalogue.category, name="category"),
]
