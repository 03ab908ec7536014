//! Query parameters, and the paging of lists.

use std::{collections::HashMap, ops::RangeInclusive};

use axum::extract::Query;
use rand::seq::SliceRandom;
use serde_json::{Value, json};

use super::envelope::{ApiError, Reply, success};
use crate::Settings;

pub type Parameters = Query<HashMap<String, String>>;

/// How one endpoint pages.
pub struct Paging {
    pub default_size: usize,
    pub sizes: RangeInclusive<usize>,
    pub tells_total_pages: bool,
}

impl Paging {
    /// What a token is listed of things that it may not read.
    pub fn nothing() -> Reply {
        let mut reply = success(json!([]))?;
        reply["result_info"] = json!({"page": 1, "count": 0, "total_count": 0});
        Ok(reply)
    }

    pub fn page(&self, mut items: Vec<Value>, query: &Parameters, settings: &Settings) -> Reply {
        let page = number(query, "page", 1, &(1..=usize::MAX))?;
        let asked = number(query, "per_page", self.default_size, &self.sizes)?;
        let size = settings.max_page_size.map_or(asked, |most| most.clamp(1, asked));
        if settings.shuffle_listings {
            items.shuffle(&mut rand::rng());
        }
        let total = items.len();
        let items: Vec<Value> = items.into_iter().skip((page - 1).saturating_mul(size)).take(size).collect();
        let mut info = json!({"page": page, "per_page": size, "count": items.len(), "total_count": total});
        if self.tells_total_pages {
            info["total_pages"] = total.div_ceil(size).into();
        }
        let mut reply = success(items.into())?;
        reply["result_info"] = info;
        Ok(reply)
    }
}

fn number(query: &Parameters, name: &str, default: usize, range: &RangeInclusive<usize>) -> Result<usize, ApiError> {
    let Some(text) = query.get(name) else { return Ok(default) };
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| ApiError::new(400, 1001, format!("Invalid {name}")))
}

/// Whether the parameter is absent, or passes the test.
pub fn allows(query: &Parameters, name: &str, test: impl FnOnce(&str) -> bool) -> bool {
    query.get(name).is_none_or(|wanted| test(wanted))
}

pub fn is_true(query: &Parameters, name: &str) -> bool {
    query.get(name).is_some_and(|value| value == "true")
}
