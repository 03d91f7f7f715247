// Notes a visit, and fails for one item. Argument: txcoord's HOST:PORT.
import process from "node:process";

import express from "express";
import * as txcoord from "txcoord";

const pool = new txcoord.Pool({ connectionString: `postgres://node@${process.argv[2]}/primary` });
const app = express().use(txcoord.middleware(pool));

app.post("/", async (request, response) => {
  await pool.query("insert into visit values ('node', $1)", [request.query.item]);
  if (request.query.item === "broken") throw new Error("it is broken");
  response.end();
});

const server = app.listen(0, "127.0.0.1", () => {
  process.stdout.write(`listening on port ${server.address().port}\n`);
});
