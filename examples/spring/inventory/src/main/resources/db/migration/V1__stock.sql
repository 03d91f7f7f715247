create table stock (item text primary key, on_hand int not null);
insert into stock values ('teapot', 100), ('cup', 100);

create table invoice (customer text not null, count int not null);
