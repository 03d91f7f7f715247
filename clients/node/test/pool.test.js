import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { after, beforeEach, test } from "node:test";

import express from "express";

import * as txcoord from "../dist/index.js";

const address = process.env.TXCOORD_TEST_PORT;
assert.ok(address, "run the tests with scripts/test clients");
const connect = (source, at = address) =>
  new txcoord.Pool({ connectionString: `postgres://test@${at}/${source}`, max: 1 });
const [pool, second, audit] = [connect("primary"), connect("second"), connect("primary")];
const insert = (key, into = pool) => into.query("insert into item values ($1)", [key]);
const items = async (of = audit) =>
  (await txcoord.outside(() => of.query("select k from item order by k"))).rows.map((row) => row.k);
const undone = (options, work, on = pool) =>
  assert.rejects(
    on.transaction(options, async () => {
      await work();
      throw new Error("undo");
    }),
    /undo/,
  );
const hasReason = (reason) => (error) => txcoord.reasonOf(error) === reason;

let handler;
const app = express().set("env", "test");
app.use(txcoord.middleware(pool), express.json());
app.post("/", (request, response) => handler(request, response));
app.use(txcoord.rollbackOnError);
const server = app.listen(0, "127.0.0.1");
await once(server, "listening");
const url = `http://127.0.0.1:${server.address().port}/`;
const call = async (init, to = url) =>
  (await txcoord.fetchFor(["127.0.0.1"])(to, { method: "POST", ...init })).status;

beforeEach(async () => {
  for (const each of [audit, second])
    await each.query("create table if not exists item (k int primary key); delete from item");
});

after(() =>
  Promise.all([
    pool.end(),
    second.end(),
    audit.end(),
    server.close(),
    server.closeAllConnections(),
  ]),
);

test("propagation", async () => {
  await undone({}, async () => {
    await insert(1);
    await pool.transaction({ propagation: "REQUIRES_NEW" }, () => insert(2));
    await undone({ propagation: "NOT_SUPPORTED" }, () => insert(3));
    await assert.rejects(
      pool.transaction({ propagation: "NEVER" }),
      hasReason("ILLEGAL_TRANSACTION_STATE"),
    );
  });
  await pool.transaction(
    { isolation: "SERIALIZABLE", labels: ["a"], timeoutMs: 60000 },
    async () => {
      await undone({ propagation: "NESTED" }, () => insert(4));
      await pool.transaction({ propagation: "MANDATORY" }, () =>
        Promise.all([insert(5), insert(6)]),
      );
    },
  );
  assert.deepEqual(await items(), [2, 3, 5, 6]);
});

test("each query of a callee joins or fails, on any pool", async () => {
  handler = async (request, response) => {
    await insert(request.body.key);
    response.write("half");
    await new Promise((resolve) => pool.query("insert into item values (2)", resolve));
    await insert(3, second);
    await assert.rejects(pool.connect(), /would leave the scope/);
    response.end();
  };
  const work = async () => {
    assert.equal(
      await call({ body: '{"key": 1}', headers: { "content-type": "application/json" } }),
      200,
    );
    assert.deepEqual(await items(), []);
  };
  await undone({}, work);
  assert.deepEqual(await items(second), []);
  await pool.transaction({}, work);
  assert.deepEqual([await items(), await items(second)], [[1, 2], [3]]);
});

test("a query after its scope has ended fails", async () => {
  let go, late;
  await pool.transaction({}, async () => {
    late = new Promise((resolve) => (go = resolve)).then(() => insert(1));
  });
  go();
  await assert.rejects(late, /after its scope had ended/);
});

test("an exception or a 5xx rolls the callee back", async () => {
  for (const [status, throws] of [
    [503, false],
    [500, true],
    [404, true],
  ]) {
    handler = async (_, response) => {
      await insert(1);
      if (throws) throw Object.assign(new Error("failed"), { status });
      response.sendStatus(status);
    };
    const work = async () => assert.equal(await call(), status);
    await assert.rejects(pool.transaction({}, work), hasReason("UNEXPECTED_ROLLBACK"));
  }
  handler = () =>
    pool.transaction({ propagation: "NESTED" }, () => insert(1).then(() => insert(1)));
  await pool.transaction({}, async () => assert.equal(await call(), 500));
  assert.deepEqual(await items(), []);
});

test("only a good context is taken, and only listed hosts get one", async () => {
  handler = (request, response) => response.sendStatus(request.get("txcoord-context") ? 200 : 204);
  const ended = await pool.transaction({}, async () => {
    assert.equal((await txcoord.fetchFor(["127.0.0.1:1"])(url, { method: "POST" })).status, 204);
    return txcoord.headers();
  });
  assert.equal(await call({ headers: ended }), 409);
  for (const bad of ["", "a'b", "garbage"])
    assert.equal(await call({ headers: { "txcoord-context": bad } }), 400);
});

test("a key commits once", async () => {
  const place = (key) => pool.transaction({ idempotencyKey: "node" }, () => insert(key));
  await place(1);
  await assert.rejects(place(2), hasReason("ALREADY_COMMITTED"));
  assert.deepEqual(await items(), [1]);
});

for (const [lost, kept] of [
  ["Q", []],
  ["C", [1]],
]) {
  test(`a commit whose ${lost} message is lost is settled`, async () => {
    const proxy = net.createServer((client) => {
      const server = net.connect(address.split(":")[1], "127.0.0.1");
      for (const [from, to] of [
        [client, server],
        [server, client],
      ]) {
        from.on("data", (data) =>
          data.includes(`${lost}\0\0\0\x0bCOMMIT`) ? from.destroy() : to.write(data),
        );
        from.on("close", () => to.destroy()).on("error", () => undefined);
      }
    });
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    const cut = connect("primary", `127.0.0.1:${proxy.address().port}`);
    const ending = cut.transaction({}, () => insert(1, cut));
    await (kept.length ? ending : assert.rejects(ending, /Connection terminated/));
    assert.deepEqual(await items(), kept);
    await cut.end();
    proxy.close();
  });
}

test("an answer that is followed by an exception or a second answer", async () => {
  handler = async (_, response) => {
    await insert(1);
    response.json("done");
    throw new Error("late");
  };
  await assert.rejects(
    pool.transaction({}, async () => assert.equal(await call().catch(() => 500), 500)),
    hasReason("UNEXPECTED_ROLLBACK"),
  );
  handler = async (_, response) => {
    await insert(2);
    response.json("done");
    assert.ok(response.headersSent);
    response.status(500).json("again");
  };
  await pool.transaction({}, async () => assert.equal(await call(), 200));
  assert.deepEqual(await items(), [2]);
});

test("nothing runs after a COMMIT in the SQL, and no redirect is followed", async () => {
  handler = async () => {
    await pool.query("COMMIT");
    await insert(1);
  };
  await undone({}, async () => assert.equal(await call(), 500));
  assert.deepEqual(await items(), []);
  handler = (_, response) => response.redirect(307, url.replace("127.0.0.1", "localhost"));
  await undone({}, async () => assert.equal(await call(), 307));
});
