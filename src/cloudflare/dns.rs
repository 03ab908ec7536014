//! Reads and writes DNS records. Requests that arrive together share one call.

use reqwest::{Method, RequestBuilder};
use serde::de::IgnoredAny;
use serde_json::json;

use super::{
    Error, Id, Listing, Recovery, Result, Session,
    error::{Cause, gone_is_done},
    record::{Cname, Record, Write},
};
use crate::resource::Hostname;

const PER_PAGE: usize = 5000;

impl Session<'_> {
    pub async fn create_record(&self, zone: &Id, cname: Cname) -> Result<()> {
        self.write(zone, Write::Create(cname)).await
    }

    pub async fn delete_record(&self, zone: &Id, record: &Record) -> Result<()> {
        self.write(zone, Write::Delete(record.id.clone())).await
    }

    pub async fn restore_record(&self, zone: &Id, record: &Record, cname: &Cname) -> Result<()> {
        let request = self.records_request(Method::PATCH, zone, &[&record.id]).json(&cname.body());
        self.call::<IgnoredAny>("update a DNS record", request).await.map(drop)
    }

    pub async fn records_named(&self, zone: &Id, name: &Hostname) -> Result<Vec<Record>> {
        self.list_records(zone, ("name.exact", name.as_str())).await?.whole()
    }

    pub async fn records_with_comment_prefix(&self, zone: &Id, prefix: &str) -> Result<Listing<Record>> {
        self.list_records(zone, ("comment.startswith", prefix)).await
    }

    /// A fresh read. Every comment that is asked for must start with the same `prefix`.
    pub async fn records_with_comment(&self, zone: &Id, prefix: &str, comment: &str) -> Result<Vec<Record>> {
        let read_one = async |comment: &str| -> Result<Vec<Record>> {
            let records = self.list_records(zone, ("comment.exact", comment)).await?.whole()?;
            Ok(records.into_iter().filter(|record| record.has_comment(comment)).collect())
        };
        let read_all = |comments: Vec<String>| async move {
            if let [comment] = comments.as_slice() {
                return vec![read_one(comment).await];
            }
            let all = self.for_many().records_with_comment_prefix(zone, prefix).await.and_then(Listing::whole);
            let pick = |comment: &String| match &all {
                Ok(all) => Ok(all.iter().filter(|record| record.has_comment(comment)).cloned().collect()),
                Err(error) => Err(error.clone()),
            };
            comments.iter().map(pick).collect()
        };
        match self.client.batches.reads.submit(zone, comment.to_owned(), read_all).await {
            Some(Err(Error { cause: Cause::Incomplete, .. })) | None => read_one(comment).await,
            Some(result) => result,
        }
    }

    async fn write(&self, zone: &Id, write: Write) -> Result<()> {
        let write_all = |writes: Vec<Write>| async move { self.write_all(zone, &writes).await };
        let result = self.client.batches.writes.submit(zone, write, write_all).await;
        result.unwrap_or(Err(Error { operation: "change DNS records", cause: Cause::NotLeading }))
    }

    /// One bad record makes Cloudflare refuse a whole batch, so a refused one is halved until the
    /// culprit stands alone. Once the zone has no room for one record, no more are tried.
    async fn write_all(&self, zone: &Id, writes: &[Write]) -> Vec<Result<()>> {
        let mut results = Vec::with_capacity(writes.len());
        let mut parts = vec![writes];
        let mut zone_full: Option<Error> = None;
        while let Some(part) = parts.pop() {
            let only_creates = part.iter().all(|write| matches!(write, Write::Create(_)));
            let (result, is_final) = match (part, &zone_full) {
                (_, Some(error)) if only_creates => (Err(error.clone()), true),
                ([write], _) => (self.write_one(zone, write).await, true),
                _ => (self.for_many().write_batch(zone, part).await, false),
            };
            match result {
                Err(error) if !is_final && (error.recovery() == Recovery::GiveUp || error.is_gone()) => {
                    let (first, second) = part.split_at(part.len() / 2);
                    parts.extend([second, first]);
                }
                result => {
                    zone_full = zone_full.or_else(|| result.clone().err().filter(Error::is_zone_full));
                    results.extend(std::iter::repeat_n(result, part.len()));
                }
            }
        }
        results
    }

    async fn write_one(&self, zone: &Id, write: &Write) -> Result<()> {
        match write {
            Write::Create(cname) => {
                let request = self.records_request(Method::POST, zone, &[]).json(&cname.body());
                self.call::<IgnoredAny>("create a DNS record", request).await.map(drop)
            }
            Write::Delete(id) => {
                let request = self.records_request(Method::DELETE, zone, &[id]);
                gone_is_done(self.call::<IgnoredAny>("delete a DNS record", request).await)
            }
        }
    }

    async fn write_batch(&self, zone: &Id, writes: &[Write]) -> Result<()> {
        let (mut posts, mut deletes) = (Vec::new(), Vec::new());
        for write in writes {
            match write {
                Write::Create(cname) => posts.push(cname.body()),
                Write::Delete(id) => deletes.push(json!({"id": id})),
            }
        }
        let body = json!({"deletes": deletes, "posts": posts});
        let request = self.records_request(Method::POST, zone, &["batch"]).json(&body);
        self.call::<IgnoredAny>("change DNS records", request).await.map(drop)
    }

    async fn list_records(&self, zone: &Id, filter: (&str, &str)) -> Result<Listing<Record>> {
        let request = || self.records_request(Method::GET, zone, &[]).query(&[filter]);
        self.list("list DNS records", PER_PAGE, |record: &Record| &record.id, request).await
    }

    fn records_request(&self, method: Method, zone: &Id, rest: &[&str]) -> RequestBuilder {
        self.request(method, &[&["zones", zone.as_str(), "dns_records"], rest].concat())
    }
}
