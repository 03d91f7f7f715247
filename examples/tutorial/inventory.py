"""The tutorial's second service. The middleware makes it join its caller's transaction."""

import time

from flask import Flask, request
from sqlalchemy import create_engine, text
from sqlalchemy.orm import Session

from txcoord.port.sqlalchemy import WSGIMiddleware

app = Flask(__name__)
engine = create_engine(
    "postgresql+psycopg://inventory@127.0.0.1:6543/primary?application_name=inventory"
)
app.wsgi_app = WSGIMiddleware(app.wsgi_app, engine)  # type: ignore[method-assign]


@app.post("/reserve")
def reserve() -> str:
    with Session(engine) as session, session.begin():
        session.execute(text("UPDATE txcoord_demo.stock SET on_hand = on_hand - 1"))
    # Leaves time to look at the transaction, and to kill this process.
    time.sleep(request.args.get("pause", 0, int))
    return "reserved\n"


app.run(port=8002)
