//! The operator's memory with as many Tunnels as an account may have, each with its Deployment.

use anyhow::Result;

use crate::bench::{Rig, Row, rig::names};

const FLEET: usize = 1000;

pub async fn measure(Rig { world, operator, tunnels, .. }: &Rig) -> Result<Vec<Row>> {
    // One machine cannot run a thousand cloudflareds.
    world.kubectl(&["create", "quota", "no-pods", "--hard=pods=0"]).await?.ok()?;
    world.kubectl(&["create", "service", "clusterip", "web", "--tcp=80"]).await?.ok()?;

    eprintln!("Creating {FLEET} Tunnels to a Service");
    tunnels.create_for_service(&names("fleet", FLEET), "web").await?;
    let process = operator.process()?;
    process.until_at_rest().await?;
    // The first process saw them arrive, and the second has to list them.
    let peak = process.peak()?.max(operator.restart().await?.peak()?);
    Ok(vec![Row::peak("1,000 Tunnels to a Service: operator's peak memory", peak, 80.0)])
}
