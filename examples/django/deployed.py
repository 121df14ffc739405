"""The settings: those that `django-admin startproject mysite` wrote, and all that differs from them."""

import os

from mysite.settings import *  # noqa: F403
from mysite.settings import DATABASES, MIDDLEWARE, SECRET_KEY

# This is the only setting that is here for Frappe's sake.
DATABASES["default"]["NAME"] = os.path.join(os.environ["FRAPPE_SQLITE_DIR"], "db.sqlite3")

# Any deployment needs the rest. The members must share the key, or none could read another's sessions.
DEBUG = False
SECRET_KEY = os.environ.get("DJANGO_SECRET_KEY", SECRET_KEY)
ALLOWED_HOSTS = os.environ.get("DJANGO_ALLOWED_HOSTS", "localhost,127.0.0.1").split(",")

# Without DEBUG, Django neither serves the admin site's styles nor prints errors.
MIDDLEWARE.insert(1, "whitenoise.middleware.WhiteNoiseMiddleware")
WHITENOISE_USE_FINDERS = True
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"stderr": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["stderr"]},
}
