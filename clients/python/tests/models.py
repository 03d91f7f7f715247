import enum
import uuid
from datetime import datetime, timedelta
from decimal import Decimal

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship


class Base(DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "item"
    k: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)


class Status(enum.Enum):
    OPEN = 1
    PAID = 2


class Order(Base):
    __tablename__ = "orders"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(sa.String(20), unique=True, comment="100% unique")
    status: Mapped[Status] = mapped_column(default=Status.OPEN, index=True)
    total: Mapped[Decimal | None] = mapped_column(sa.Numeric(10, 2))
    weight: Mapped[float | None]
    extra: Mapped[dict | None] = mapped_column(JSONB)
    plain: Mapped[object | None] = mapped_column(sa.JSON)
    tags: Mapped[list[str] | None] = mapped_column(ARRAY(sa.Text))
    history: Mapped[list[Status] | None] = mapped_column(ARRAY(sa.Enum(Status)))
    wait: Mapped[timedelta | None]
    token: Mapped[uuid.UUID | None]
    blob: Mapped[bytes | None]
    created: Mapped[datetime] = mapped_column(sa.DateTime(True), server_default=sa.func.now())
    version: Mapped[int] = mapped_column()
    lines: Mapped[list["Line"]] = relationship(cascade="all, delete-orphan", order_by="Line.id")
    __mapper_args__ = {"version_id_col": version}  # noqa: RUF012


class Line(Base):
    __tablename__ = "line"
    id: Mapped[int] = mapped_column(primary_key=True)
    order_id: Mapped[int] = mapped_column(sa.ForeignKey("orders.id"))
    quantity: Mapped[int] = mapped_column(sa.CheckConstraint("quantity > 0", name="positive"))
