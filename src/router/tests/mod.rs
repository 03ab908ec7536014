//! Tests of the router on tables that are given as JSON, with no translator.

mod reference;
mod wire;

use serde_json::{Value, from_value, json};

use crate::table::Table;

/// A table with one HTTP listener on port 80, and these routes.
fn table(routes: Value) -> Table {
    let listeners = json!([{"port": 80, "isHttps": false, "hostname": null, "certificates": []}]);
    from_value(json!({
        "listeners": listeners, "hosts": {}, "routes": routes, "authorities": {},
        "hasClusterAddress": false, "requiresLogin": false,
    }))
    .unwrap()
}
