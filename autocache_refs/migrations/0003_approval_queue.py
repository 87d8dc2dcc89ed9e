import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import autocache_refs.references.fields


class Migration(migrations.Migration):
    dependencies = [
        ("autocache_refs", "0002_references"),
    ]

    operations = [
        migrations.CreateModel(
            name="ChangeBatch",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("title", models.CharField(blank=True, max_length=255)),
                ("approved_by", models.CharField(max_length=255)),
                ("approved_at", models.DateTimeField()),
                ("applied_at", models.DateTimeField(null=True)),
            ],
            options={
                "ordering": ["-id"],
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="ServiceMark",
            fields=[
                ("name", models.CharField(max_length=20, primary_key=True, serialize=False)),
                ("digest", models.CharField(blank=True, max_length=64)),
                ("seconds", models.BigIntegerField(default=0)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="QueuedChange",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("category", autocache_refs.references.fields.NameField(max_length=200)),
                (
                    "model_name",
                    autocache_refs.references.fields.NameField(max_length=255, verbose_name="record"),
                ),
                (
                    "operation",
                    models.CharField(
                        choices=[("create", "create"), ("update", "update"), ("delete", "delete")],
                        max_length=10,
                    ),
                ),
                ("payload", autocache_refs.references.fields.RecordField(null=True)),
                ("keeps_licensing", models.BooleanField(default=False)),
                ("replaced", autocache_refs.references.fields.RecordField(null=True)),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("pending", "Pending"),
                            ("approved", "Approved"),
                            ("rejected", "Rejected"),
                            ("applied", "Applied"),
                        ],
                        default="pending",
                        max_length=10,
                    ),
                ),
                ("updated_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("batch_title", models.CharField(blank=True, max_length=255)),
                ("reject_reason", models.TextField(blank=True)),
                ("requested_by", autocache_refs.references.fields.NameField(max_length=255)),
                ("requested_username", models.TextField(verbose_name="requested by")),
                ("requested_at", models.DateTimeField()),
                ("approved_by", autocache_refs.references.fields.NameField(blank=True, max_length=255)),
                ("approved_username", models.TextField(blank=True)),
                ("approved_at", models.DateTimeField(null=True)),
                ("rejected_by", autocache_refs.references.fields.NameField(blank=True, max_length=255)),
                ("rejected_username", models.TextField(blank=True)),
                ("rejected_at", models.DateTimeField(null=True)),
                ("applied_by", autocache_refs.references.fields.NameField(blank=True, max_length=255)),
                ("applied_username", models.TextField(blank=True)),
                ("applied_at", models.DateTimeField(null=True)),
                (
                    "batch",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="changes",
                        to="autocache_refs.changebatch",
                    ),
                ),
            ],
            options={
                "ordering": ["id"],
                "permissions": [
                    ("request_change", "Can request a change to a record"),
                    ("approve_change", "Can approve, reject and apply changes"),
                ],
                "default_permissions": ("view",),
                "indexes": [models.Index(fields=["status", "category"], name="autocache_change_status")],
            },
        ),
    ]
