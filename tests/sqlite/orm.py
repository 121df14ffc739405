"""Adds twenty orders to a database with SQLAlchemy's default settings, from a pool of threads."""

import sys
from concurrent.futures import ThreadPoolExecutor

from sqlalchemy import ForeignKey, create_engine, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship


class Base(DeclarativeBase):
    pass


class Order(Base):
    __tablename__ = "orders"
    id: Mapped[int] = mapped_column(primary_key=True)
    lines: Mapped[list["Line"]] = relationship()


class Line(Base):
    __tablename__ = "lines"
    id: Mapped[int] = mapped_column(primary_key=True)
    order_id: Mapped[int] = mapped_column(ForeignKey("orders.id"))


def add_order(_):
    with Session(engine) as session:
        session.add(order := Order(lines=[Line(), Line()]))
        session.commit()
        session.add(Order(lines=[Line()]))
        session.flush()
        session.rollback()
        assert len(session.scalars(select(Line).filter_by(order_id=order.id)).all()) == 2


engine = create_engine(f"sqlite:///{sys.argv[1]}")
Base.metadata.create_all(engine)
with ThreadPoolExecutor(2) as pool:
    list(pool.map(add_order, range(20)))
