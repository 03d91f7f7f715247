//! The shop's SQL, where PostgreSQL and MySQL need different words.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dialect {
    #[default]
    Postgres,
    /// MariaDB too.
    Mysql,
}

const POSTGRES_TABLES: [&str; 7] = [
    "create schema if not exists txcoord_demo",
    "create table if not exists txcoord_demo.stock (
        item text primary key, price numeric(8, 2) not null,
        on_hand int not null constraint in_stock check (on_hand >= 0))",
    "create table if not exists txcoord_demo.wallets (
        customer text primary key,
        balance numeric(8, 2) not null constraint enough_money check (balance >= 0))",
    "create table if not exists txcoord_demo.coupons (
        code text primary key,
        uses_left int not null constraint coupon_not_used_up check (uses_left >= 0))",
    "create table if not exists txcoord_demo.orders (
        id serial primary key, customer text not null, item text not null,
        quantity int not null, total numeric(8, 2) not null)",
    "create table if not exists txcoord_demo.audit (id serial primary key, event text not null)",
    "truncate txcoord_demo.stock, txcoord_demo.wallets, txcoord_demo.coupons,
        txcoord_demo.orders, txcoord_demo.audit restart identity",
];

/// Unsigned columns stand in for checks, which MySQL ignores before 8.0.16.
const MYSQL_TABLES: [&str; 7] = [
    "create database if not exists txcoord_demo",
    "drop table if exists txcoord_demo.stock, txcoord_demo.wallets, txcoord_demo.coupons,
        txcoord_demo.orders, txcoord_demo.audit",
    "create table txcoord_demo.stock (
        item varchar(40) primary key, price numeric(8, 2) not null, on_hand int unsigned not null)",
    "create table txcoord_demo.wallets (
        customer varchar(40) primary key, balance numeric(8, 2) unsigned not null)",
    "create table txcoord_demo.coupons (code varchar(40) primary key, uses_left int unsigned not null)",
    "create table txcoord_demo.orders (
        id serial primary key, customer text not null, item text not null,
        quantity int not null, total numeric(8, 2) not null)",
    "create table txcoord_demo.audit (id serial primary key, event text not null)",
];

impl Dialect {
    /// `version` is what `version()` gives.
    pub fn of(version: &str) -> Self {
        match version.starts_with("PostgreSQL") {
            true => Self::Postgres,
            false => Self::Mysql,
        }
    }

    /// Leaves the tables empty.
    pub fn tables(self) -> [&'static str; 7] {
        match self {
            Self::Postgres => POSTGRES_TABLES,
            Self::Mysql => MYSQL_TABLES,
        }
    }

    /// A number that all scopes of one transaction share, and the query that gives it.
    pub fn transaction_number(self) -> (&'static str, &'static str) {
        match self {
            Self::Postgres => ("txid", "select txid_current()"),
            Self::Mysql => ("connection", "select connection_id()"),
        }
    }

    /// `sql` has `$1`, `$2` and so on, in that order and each once.
    pub fn placeholders(self, sql: &str, count: usize) -> String {
        let numbers = (1..=count).filter(|_| self == Self::Mysql);
        numbers.fold(sql.to_owned(), |sql, number| {
            sql.replace(&format!("${number}"), "?")
        })
    }
}
