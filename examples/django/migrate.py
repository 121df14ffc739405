"""Runs Django's migrations in one transaction, so that every member may do so at once.

`manage.py migrate` reads the list of applied migrations before it takes any lock. Two that run together
therefore both apply the same ones, with any database. Here the second waits, and finds nothing left to do.
"""

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection, transaction

settings.DATABASES["default"]["OPTIONS"] = {"transaction_mode": "IMMEDIATE", "timeout": 3600}
django.setup()

# Migrations need foreign keys to be off, and SQLite can turn them off only outside a transaction. Django
# still checks them at the end of each migration.
connection.disable_constraint_checking()
with transaction.atomic():
    call_command("migrate")
