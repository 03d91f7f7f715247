//! The orders service: one order that goes through, and one that does not.

use std::process;

use txcoord_proto::v1::{Propagation, ResultSet};

use super::{
    client::{Client, Error, Record, Scope},
    dialect::Dialect,
    inventory,
};
use crate::cli::DemoFlags;

const TABLES: [&str; 4] = ["orders", "stock", "wallets", "audit"];

/// The rows of the first day, so that every play tells the same story.
const OPENING: [&str; 3] = [
    "insert into txcoord_demo.stock values ('teapot', 20, 10)",
    "insert into txcoord_demo.wallets values ('ada', 100), ('bob', 15)",
    "insert into txcoord_demo.coupons values ('HALF', 0)",
];

struct Order {
    customer: &'static str,
    item: &'static str,
    quantity: &'static str,
    coupon: Option<&'static str>,
}

const ORDERS: [Order; 2] = [
    Order {
        customer: "ada",
        item: "teapot",
        quantity: "2",
        coupon: Some("HALF"),
    },
    Order {
        customer: "bob",
        item: "teapot",
        quantity: "3",
        coupon: None,
    },
];

/// Everything that one play did.
#[derive(Default)]
pub struct Day {
    pub dialect: Dialect,
    pub root: Record,
    pub tables: Vec<(&'static str, ResultSet)>,
    /// Empty when the coordinator exports no spans.
    pub trace_id: String,
}

pub async fn trade(addresses: &DemoFlags) -> anyhow::Result<Day> {
    let client = Client::connect(&addresses.endpoint).await?;
    let mut day = Day::default();
    // The root has no transaction. It is there to hold the whole day in one trace.
    let trading = client.transactional("", "shop", Propagation::Supports, async |shop| {
        shop.record.note = format!("process {}", process::id());
        day.trace_id = shop.opened.trace_id.clone();
        day.dialect = Dialect::of(&shop.fetch("select version()", &[]).await?);
        shop.client.dialect = day.dialect;
        // MySQL cannot change tables in a transaction.
        if day.dialect == Dialect::Mysql {
            make_tables(shop).await?;
        }
        shop.call("shop.open", Propagation::Required, open).await?;
        for order in &ORDERS {
            let placing = async |scope: &mut Scope| place(scope, order, addresses).await;
            let placed = shop.call("orders.place", Propagation::Required, placing);
            catch_refusal(placed.await)?;
        }
        for table in TABLES {
            let sql = format!("select * from txcoord_demo.{table} order by 1");
            day.tables.push((table, shop.execute(&sql, &[]).await?));
        }
        Ok(())
    });
    day.root = trading.await?;
    Ok(day)
}

async fn open(scope: &mut Scope) -> Result<(), Error> {
    let note = "10 teapots at 20.00; ada has 100.00, bob 15.00";
    scope.introduce(note.to_owned()).await?;
    if scope.client.dialect == Dialect::Postgres {
        make_tables(scope).await?;
    }
    for sql in OPENING {
        scope.execute(sql, &[]).await?;
    }
    Ok(())
}

async fn make_tables(scope: &mut Scope) -> Result<(), Error> {
    for sql in scope.client.dialect.tables() {
        scope.execute(sql, &[]).await?;
    }
    Ok(())
}

async fn place(scope: &mut Scope, order: &Order, addresses: &DemoFlags) -> Result<(), Error> {
    let Order {
        customer,
        item,
        quantity,
        coupon,
    } = *order;
    let event = format!("{customer} orders {quantity} {item}s");
    scope.introduce(event.clone()).await?;
    let insert = "insert into txcoord_demo.orders (customer, item, quantity, total)
        select $1, item, $2, price * $3 from txcoord_demo.stock where item = $4";
    scope
        .execute(insert, &[customer, quantity, quantity, item])
        .await?;
    let latest = "select max(id) from txcoord_demo.orders where customer = $1";
    let id = scope.fetch(latest, &[customer]).await?;

    let auditing = async |scope: &mut Scope| audit(scope, &event).await;
    scope
        .call("audit.record", Propagation::RequiresNew, auditing)
        .await?;

    let reserving = inventory::reserve(addresses, scope, item, quantity);
    scope.adopt(reserving.await?)?;

    if let Some(coupon) = coupon {
        let discounting = async |scope: &mut Scope| discount(scope, &id, coupon).await;
        let discounted = scope.call("discounts.apply", Propagation::Nested, discounting);
        catch_refusal(discounted.await)?;
    }

    let charge = "update txcoord_demo.wallets
        set balance = balance - (select total from txcoord_demo.orders where id = $1) where customer = $2";
    scope.execute(charge, &[&id, customer]).await?;
    Ok(())
}

async fn audit(scope: &mut Scope, event: &str) -> Result<(), Error> {
    scope.introduce("suspends the order".to_owned()).await?;
    let insert = "insert into txcoord_demo.audit (event) values ($1)";
    scope.execute(insert, &[event]).await?;
    Ok(())
}

/// Halves the total first, so that a coupon that is used up leaves something to undo.
async fn discount(scope: &mut Scope, order_id: &str, coupon: &str) -> Result<(), Error> {
    scope.introduce(format!("coupon {coupon}")).await?;
    let halve = "update txcoord_demo.orders set total = total / 2 where id = $1";
    scope.execute(halve, &[order_id]).await?;
    let redeem = "update txcoord_demo.coupons set uses_left = uses_left - 1 where code = $1";
    scope.execute(redeem, &[coupon]).await?;
    Ok(())
}

fn catch_refusal(returned: Result<(), Error>) -> Result<(), Error> {
    match returned {
        Err(Error::Refused(_)) => Ok(()),
        other => other,
    }
}
