"""An Alembic project in the working directory. It takes the steps that its arguments name.

Alembic's own messages name that directory, so they are kept out of the output.
"""

import sys
from contextlib import redirect_stdout
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext

ENVIRONMENT = """
from alembic import context

context.configure(**context.config.attributes)
with context.begin_transaction():
    context.run_migrations()
"""


def models(is_first: bool) -> sa.MetaData:
    metadata = sa.MetaData()
    key = sa.Integer if is_first else sa.BigInteger
    sa.Table(
        "authors",
        metadata,
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.String(50 if is_first else 30), index=not is_first),
        sa.Column("born", sa.Integer) if is_first else sa.Column("country", sa.Text),
    )
    books = sa.Table(
        "books",
        metadata,
        sa.Column("id", key, primary_key=True),
        sa.Column("author_id", sa.ForeignKey("authors.id")),
        sa.Column("title", sa.Text, nullable=is_first),
        sa.Column("price", sa.Integer if is_first else sa.Numeric(8, 2)),
        sa.Column("state", sa.Enum("new", "used", name="state")),
    )
    sa.Table("visits", metadata, sa.Column("book", key))
    if not is_first:
        books.append_column(sa.Column("stock", sa.Integer, nullable=False, server_default="1"))
        books.append_column(sa.Column("width", sa.Integer, sa.Computed("length(title) * 2")))
        books.append_constraint(sa.UniqueConstraint("title", name="one_title"))
        sa.Table("shelves", metadata, sa.Column("id", sa.Integer, primary_key=True))
    return metadata


def take(step: str, connection: sa.engine.Connection) -> None:
    config = Config("alembic.ini")
    config.set_main_option("script_location", "project")
    metadata = models(step == "first")
    config.attributes.update(connection=connection, target_metadata=metadata, compare_type=True)
    if step in ("first", "second"):
        with redirect_stdout(sys.stderr):
            revision = command.revision(config, autogenerate=True, rev_id=step)
        print(Path(revision.path).read_text().partition("def upgrade")[2])
    if step == "back":
        command.downgrade(config, "-1")
    elif step == "check":
        # The manual's setting for a project that compares all schemas.
        options = {
            "compare_type": True,
            "include_schemas": True,
            "include_name": lambda name, kind, _: (kind, name) != ("schema", "upprov"),
        }
        context = MigrationContext.configure(connection, opts=options)
        print("differences:", compare_metadata(context, metadata))
    else:
        command.upgrade(config, "head")


def main() -> None:
    if not Path("project").exists():
        with redirect_stdout(sys.stderr):
            command.init(Config("alembic.ini"), "project")
        Path("project/env.py").write_text(ENVIRONMENT)
    engine = sa.create_engine("postgresql+psycopg2://", future=True)
    for step in sys.argv[1:]:
        with engine.begin() as connection:
            take(step, connection)


main()
