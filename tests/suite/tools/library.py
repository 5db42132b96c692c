"""An application that knows nothing of upprov: it reflects the schema and writes whole rows.

It connects where libpq's environment variables point, and prints what it sees.
"""

from typing import Any

from sqlalchemy import create_engine, select
from sqlalchemy.engine import Engine
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session, make_transient
from sqlalchemy.schema import Table


def use_objects(engine: Engine, author: Any, book: Any) -> None:
    with Session(engine) as session:
        eliot = author(name="Eliot")
        session.add(book(title="Middlemarch", facts={"parts": 8}, authors=eliot))
        session.commit()

        emma = session.get(book, 1)
        emma.price += 5
        session.delete(session.get(book, 2))
        session.commit()

        # The usual way to clone an object inserts every column that was loaded.
        session.refresh(emma)
        make_transient(emma)
        emma.id, emma.title = None, "Emma, second edition"
        session.add(emma)
        session.commit()

        session.add(author(name="Eliot"))
        try:
            session.commit()
        except IntegrityError as error:
            print(error.orig)


def write_rows_back(engine: Engine, books: Table) -> None:
    with engine.begin() as connection:
        for row in connection.execute(select(books).order_by(books.c.id)).mappings().all():
            same_book = books.c.id == row["id"]
            # The second write carries values that were read before the first.
            for price in (row["price"] + 1, row["price"] * 2):
                update = books.update().where(same_book).values({**row, "price": price})
                print(row["title"], price, connection.execute(update).rowcount)
        print(len(connection.execute(select(books).distinct()).all()))


def main() -> None:
    engine = create_engine("postgresql+psycopg2://", future=True)
    base = automap_base()
    base.prepare(autoload_with=engine)
    use_objects(engine, base.classes.authors, base.classes.books)
    write_rows_back(engine, base.metadata.tables["books"])


main()
