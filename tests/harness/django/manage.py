"""Django's `manage.py` and settings in one, for the database that libpq's variables name."""

import os

from django.conf import settings
from django.core.management import execute_from_command_line

settings.configure(
    DATABASES={
        "default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}
    },
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    INSTALLED_APPS=["app"],
    SECRET_KEY="not a secret",
    TIME_ZONE="UTC",
    USE_TZ=True,
)
execute_from_command_line()
