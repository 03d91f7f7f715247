create table orders (
    id bigint generated always as identity primary key,
    item text not null,
    quantity int not null check (quantity > 0)
);

create table stock (
    item text primary key,
    on_hand int not null check (on_hand >= 0)
);

-- Inventory can refer to an order that has not committed, because it is in the same transaction.
create table reservation (
    order_id bigint primary key references orders,
    item text not null references stock,
    quantity int not null
);

insert into stock values ('teapot', 10);
