//! Builds status conditions. A condition keeps its transition time until its status flips.

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};

use crate::{
    controller::plan::view::View,
    resource::{ConditionType, Problem},
};

/// Ready=False and Reconciling=True, both with `problem` as the reason.
pub fn waiting(view: &View, problem: &Problem) -> Vec<Condition> {
    vec![
        true_unless(view, ConditionType::Ready, Some(problem), ""),
        fault_condition(view, ConditionType::Reconciling, problem),
    ]
}

/// A condition that is true unless there is a problem.
pub fn true_unless(view: &View, kind: ConditionType, problem: Option<&Problem>, ok_message: &str) -> Condition {
    match problem {
        Some(problem) => condition(view, kind, "False", problem.reason.as_str(), &problem.message),
        None => condition(view, kind, "True", kind.as_str(), ok_message),
    }
}

/// A condition that exists only while there is a problem.
pub fn fault_condition(view: &View, kind: ConditionType, problem: &Problem) -> Condition {
    condition(view, kind, "True", problem.reason.as_str(), &problem.message)
}

fn condition(view: &View, kind: ConditionType, status: &str, reason: &str, message: &str) -> Condition {
    let unchanged = view.status().condition(kind).filter(|old| old.status == status);
    let now = || Time(Timestamp::from_second(view.now.wall.timestamp()).unwrap_or_default());
    Condition {
        type_: kind.as_str().into(),
        status: status.into(),
        reason: reason.into(),
        message: message.into(),
        observed_generation: view.tunnel().metadata.generation,
        last_transition_time: unchanged.map_or_else(now, |old| old.last_transition_time.clone()),
    }
}
