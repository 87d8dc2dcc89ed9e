from django.utils.deprecation import MiddlewareMixin


class Strict(MiddlewareMixin):
    """Allows the admin nothing inline, and nothing from another origin."""

    def process_response(self, request, response):
        if request.path.startswith("/admin/"):
            response["Content-Security-Policy"] = "default-src 'self'; form-action 'self'"
        return response
