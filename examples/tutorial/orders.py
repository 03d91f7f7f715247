"""The tutorial's first service. It begins the transaction, and calls inventory inside it."""

from urllib.request import Request, urlopen

from flask import Flask, request
from sqlalchemy import create_engine, text
from sqlalchemy.orm import Session

from txcoord.port.sqlalchemy import headers

app = Flask(__name__)
engine = create_engine("postgresql+psycopg://orders@127.0.0.1:6543/primary?application_name=orders")

PLACE = text(
    "INSERT INTO txcoord_demo.orders (customer, item, quantity, total)"
    " VALUES (:customer, 'teapot', 1, 20)"
)


@app.post("/orders/<customer>")
def place(customer: str) -> tuple[str, int]:
    reserve = f"http://127.0.0.1:8002/reserve?pause={request.args.get('pause', 0, int)}"
    try:
        with Session(engine) as session, session.begin():
            session.execute(PLACE, {"customer": customer})
            # The header is all that inventory needs to join this transaction.
            urlopen(Request(reserve, method="POST", headers=headers(session))).close()
    except OSError:
        return "inventory failed, so the order is rolled back\n", 502
    return "the order is placed\n", 201


app.run(port=8001)
