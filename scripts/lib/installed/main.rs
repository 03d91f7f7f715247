//! What scripts/check-install runs on an installed Rust client.

use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use txcoord_client::{Client, diesel::Connection, sql, transactional};

diesel::table! {
    item (k) {
        k -> Integer,
    }
}

#[transactional]
async fn add(key: i32, then: QueryResult<()>) -> QueryResult<()> {
    let insert = diesel::insert_into(item::table).values(item::k.eq(key));
    insert.execute(&mut Connection::new()).await?;
    then
}

#[tokio::main]
async fn main() -> QueryResult<()> {
    Client::new(std::env::args().nth(1).expect("an address"))?.set_default()?;
    sql("create table item (k int primary key)")
        .execute()
        .await?;
    add(1, Ok(())).await?;
    let failed = add(2, Err(diesel::NotFound)).await;
    assert_eq!(failed, Err(diesel::NotFound));
    let keys: Vec<i32> = item::table
        .select(item::k)
        .load(&mut Connection::new())
        .await?;
    assert_eq!(keys, [1]);
    sql("drop table item").execute().await?;
    Ok(())
}
