//! Keeps a summary of each Tunnel that has been deleted, so that its history can still be found.

use sqlx::{AnyConnection, Row, any::AnyRow};

use super::{
    Result, Store,
    columns::{from_json, text, to_json},
};
use crate::wire::{Scope, Summary};

const MAX_LISTED: i64 = 1000;

impl Store {
    /// The scope's most recently stopped tunnels, newest first.
    pub async fn stopped_tunnels(&self, scope: &Scope) -> Result<Vec<Summary>> {
        self.last_stopped(scope, MAX_LISTED).await
    }

    pub async fn has_history(&self, scope: &Scope) -> Result<bool> {
        Ok(!self.last_stopped(scope, 1).await?.is_empty())
    }

    pub async fn stopped_tunnel(&self, tunnel: &str) -> Result<Option<Summary>> {
        let query = sqlx::query("SELECT summary FROM stopped_tunnels WHERE tunnel = $1").bind(text(tunnel));
        self.database.call(query.try_map(summary).fetch_optional(&self.database.pool)).await
    }

    async fn last_stopped(&self, scope: &Scope, limit: i64) -> Result<Vec<Summary>> {
        let query =
            sqlx::query("SELECT summary FROM stopped_tunnels WHERE scope = $1 ORDER BY stopped_at DESC LIMIT $2");
        let query = query.bind(text(&scope.to_string())).bind(limit);
        self.database.call(query.try_map(summary).fetch_all(&self.database.pool)).await
    }
}

pub(super) async fn insert(sql: &mut AnyConnection, tunnel: &Summary) -> sqlx::Result<()> {
    let query = sqlx::query(
        "INSERT INTO stopped_tunnels (tunnel, scope, stopped_at, summary) VALUES ($1, $2, $3, $4)
         ON CONFLICT (tunnel) DO NOTHING",
    );
    query
        .bind(&tunnel.id)
        .bind(text(&tunnel.scope().to_string()))
        .bind(tunnel.stopped_at.unwrap_or(tunnel.created_at).timestamp_micros())
        .bind(to_json(tunnel)?)
        .execute(sql)
        .await
        .map(drop)
}

fn summary(row: AnyRow) -> sqlx::Result<Summary> {
    from_json(&row.try_get::<String, _>("summary")?)
}
