//! The harness's own promises, which fault tests lean on.

use std::{net::TcpStream, path::Path};

use txcoord_tests::{cluster::Cluster, prelude::*};

#[tokio::test]
async fn a_dedicated_cluster_comes_back_with_its_data_and_leaves_nothing_behind() {
    let mut db = Database::fresh_in(Cluster::dedicated(&[])).await;
    let addr = db.cluster().addr();
    db.run("insert into item values (1)").await;
    for halt in [Cluster::crash, Cluster::stop] {
        halt(db.cluster());
        TcpStream::connect(addr).unwrap_err();
        db.cluster().start();
        db.reconnect().await;
        db.assert_items(&[1]).await;
    }
    let directory = db.text("show data_directory").await;
    assert!(Path::new(&directory).exists());
    drop(db);
    assert!(!Path::new(&directory).exists());
    TcpStream::connect(addr).unwrap_err();
}
