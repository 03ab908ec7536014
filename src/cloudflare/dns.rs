//! Reads and writes DNS records. Creations and deletions that arrive together share one call.

use std::collections::BTreeSet;

use reqwest::{Method, RequestBuilder};
use serde::de::IgnoredAny;
use serde_json::json;

use super::{
    Error, Id, Listing, Recovery, Result, Session,
    error::{Cause, ignore_not_found},
    record::{Record, Write},
};
use crate::resource::Hostname;

const PER_PAGE: usize = 5000;

impl Session<'_> {
    pub async fn create_record(&self, zone: &Id, record: &Record) -> Result<()> {
        self.write(zone, Write::Create(record.clone())).await
    }

    pub async fn delete_record(&self, zone: &Id, record: &Record) -> Result<()> {
        self.write(zone, Write::Delete(record.id.clone())).await
    }

    /// Replaces the records at a name atomically, so that the name never stops resolving.
    pub async fn update_record(&self, zone: &Id, old: &Record, new: &Record) -> Result<()> {
        if old.kind == new.kind && old.others.is_empty() && new.others.is_empty() {
            let request = self.records_request(Method::PATCH, zone, &[&old.id]).json(&new.body());
            return self.call::<IgnoredAny>("update a DNS record", request).await.map(drop);
        }
        // A record's type cannot be changed. A batch is all or nothing, and its deletions come first.
        let deletes = old.all().map(|record| Write::Delete(record.id.clone()));
        let writes: Vec<Write> = deletes.chain(new.all().cloned().map(Write::Create)).collect();
        self.write_batch(zone, &writes.iter().collect::<Vec<&Write>>()).await
    }

    pub async fn records(&self, zone: &Id) -> Result<Listing<Record>> {
        let request = || self.records_request(Method::GET, zone, &[]);
        self.list("list DNS records", PER_PAGE, |record: &Record| &record.id, request).await
    }

    async fn write(&self, zone: &Id, write: Write) -> Result<()> {
        let write_all = |writes: Vec<Write>| async move { self.write_all(zone, &writes).await };
        let result = self.client.record_writes.submit(zone, write, write_all).await;
        result.unwrap_or(Err(Error { operation: "change DNS records", cause: Cause::NotLeading }))
    }

    /// Applies the writes, and returns a result for each.
    ///
    /// One bad record makes Cloudflare refuse a whole batch. If the error is a name conflict, one listing finds all
    /// the conflicting names. Otherwise the batch is bisected until the bad record is alone.
    async fn write_all(&self, zone: &Id, writes: &[Write]) -> Vec<Result<()>> {
        let mut results: Vec<Result<()>> = vec![Ok(()); writes.len()];
        // A stack of the batches that are still to be sent, as indexes into `writes`.
        let mut pending: Vec<Vec<usize>> = vec![(0..writes.len()).collect()];
        let mut zone_full: Option<Error> = None;
        let mut has_listed = false;
        while let Some(indexes) = pending.pop() {
            let batch: Vec<&Write> = indexes.iter().map(|&index| &writes[index]).collect();
            let only_creates = batch.iter().all(|write| matches!(write, Write::Create(_)));
            // A batch's error is not conclusive, because it does not say which write caused it.
            let (result, is_conclusive) = match (batch.as_slice(), &zone_full) {
                ([], _) => continue,
                (_, Some(error)) if only_creates => (Err(error.clone()), true),
                ([write], _) => (self.write_one(zone, write).await, true),
                _ => (self.for_batch().write_batch(zone, &batch).await, false),
            };
            match result {
                Err(error) if !is_conclusive && error.is_name_taken() && !has_listed => {
                    has_listed = true;
                    let taken = self.taken_names(zone).await;
                    let conflicts =
                        |index: &usize| matches!(&writes[*index], Write::Create(new) if taken.contains(&new.name));
                    let (refused, rest): (Vec<usize>, Vec<usize>) = indexes.into_iter().partition(conflicts);
                    for index in refused {
                        results[index] = Err(error.clone());
                    }
                    pending.push(rest);
                }
                Err(error) if !is_conclusive && (error.recovery() == Recovery::GiveUp || error.is_gone()) => {
                    let (first, second) = indexes.split_at(indexes.len() / 2);
                    pending.extend([second.into(), first.into()]);
                }
                result => {
                    if let Err(error) = &result
                        && error.is_zone_full()
                        && zone_full.is_none()
                    {
                        zone_full = Some(error.clone());
                    }
                    for index in indexes {
                        results[index] = result.clone();
                    }
                }
            }
        }
        results
    }

    /// The names at which a new CNAME would conflict. Empty if the listing fails.
    async fn taken_names(&self, zone: &Id) -> BTreeSet<Hostname> {
        let records = self.for_batch().records(zone).await.map(|listing| listing.items).unwrap_or_default();
        records.into_iter().filter(Record::blocks_cname).map(|record| record.name).collect()
    }

    async fn write_one(&self, zone: &Id, write: &Write) -> Result<()> {
        match write {
            Write::Create(record) => {
                let request = self.records_request(Method::POST, zone, &[]).json(&record.body());
                self.call::<IgnoredAny>("create a DNS record", request).await.map(drop)
            }
            Write::Delete(id) => {
                let request = self.records_request(Method::DELETE, zone, &[id]);
                ignore_not_found(self.call::<IgnoredAny>("delete a DNS record", request).await)
            }
        }
    }

    async fn write_batch(&self, zone: &Id, writes: &[&Write]) -> Result<()> {
        let (mut posts, mut deletes) = (Vec::new(), Vec::new());
        for write in writes {
            match write {
                Write::Create(record) => posts.push(record.body()),
                Write::Delete(id) => deletes.push(json!({"id": id})),
            }
        }
        let body = json!({"deletes": deletes, "posts": posts});
        let request = self.records_request(Method::POST, zone, &["batch"]).json(&body);
        self.call::<IgnoredAny>("change DNS records", request).await.map(drop)
    }

    fn records_request(&self, method: Method, zone: &Id, rest: &[&str]) -> RequestBuilder {
        self.request(method, &[&["zones", zone.as_str(), "dns_records"], rest].concat())
    }
}
