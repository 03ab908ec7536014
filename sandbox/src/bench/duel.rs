//! One of our proxies and nginx, by turns under the same load.

use anyhow::Result;

use super::{
    Row,
    figure::{Figure, time},
    rig::{Process, wrk::Target},
    samples::Samples,
};

pub const ROUNDS: usize = 7;

pub async fn with_nginx(what: &str, ours: (Target<'_>, Process), nginx: (Target<'_>, Process)) -> Result<[Row; 3]> {
    let both = async |_| Ok([ours.0.cost(ours.1).await?, nginx.0.cost(nginx.1).await?]);
    let rounds = Samples::take(ROUNDS, both).await?;
    let [rate, their_rate] = [0, 1].map(|who| rounds.median_of(|round| round[who].0.per_second));
    let [p99, their_p99] = [0, 1].map(|who| rounds.median_of(|round| round[who].0.p99));
    let [cpu_time, their_cpu_time] = [0, 1].map(|who| rounds.median_of(|round| round[who].1));
    Ok([
        Row::new(what, Figure::new(rate, 0, ""))
            .baseline(format!("nginx: {their_rate:.0}"))
            .ratio_at_least(rate / their_rate, 1.0),
        Row::race("… p99", p99, ("nginx", their_p99), 1.5),
        Row::new("… CPU time for each", time(cpu_time))
            .baseline(format!("nginx: {}", time(their_cpu_time)))
            .ratio_at_most(cpu_time.div_duration_f64(their_cpu_time), 1.0),
    ])
}
