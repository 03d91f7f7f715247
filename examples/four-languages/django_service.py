"""A Django service that joins its caller's transaction, and calls the next service."""

import sys
from wsgiref.simple_server import make_server

import requests
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.http import HttpRequest, HttpResponse
from django.urls import path

from txcoord.port.django import headers

host, port = sys.argv[1].split(":")
login = {"HOST": host, "PORT": port, "NAME": "primary", "USER": "django"}
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **login}},
    MIDDLEWARE=["txcoord.port.django.Middleware"],
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["127.0.0.1"],
)


def reserve(request: HttpRequest) -> HttpResponse:
    item = request.POST.get("item") or request.GET["item"]
    with connection.cursor() as cursor:
        cursor.execute("insert into visit values ('django', %s)", [item])
    reply = requests.post(sys.argv[2], params={"item": item}, headers=headers(), timeout=30)
    reply.raise_for_status()
    return HttpResponse()


urlpatterns = [path("reserve", reserve)]

with make_server("127.0.0.1", 0, get_wsgi_application()) as server:
    print(f"listening on port {server.server_port}", flush=True)
    server.serve_forever()
