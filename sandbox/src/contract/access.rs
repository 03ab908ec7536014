//! What is assumed of Cloudflare Access.

use anyhow::{Context, ensure};
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    Report,
    api::{APPS, Api, POLICIES, id},
};

pub async fn check(api: &Api, report: &mut Report) {
    let organization = match api.send(Method::GET, "/accounts/{account}/access/organizations", Value::Null).await {
        Ok(reply) if reply.status == 403 => return report.skip("Access", &reply.verdict()),
        reply => reply,
    };
    let has_team = async {
        let domain = organization?.result()?["auth_domain"].take();
        ensure!(domain.as_str().is_some_and(|domain| domain.ends_with(".cloudflareaccess.com")), "it is {domain}");
        let providers = api.get("/accounts/{account}/access/identity_providers?per_page=1000").await?;
        ensure!(providers.as_array().context("no list")?.iter().all(|it| it["type"].is_string()), "one has no type");
        Ok(())
    };
    report.check("the organization names its team, and each login method its type", has_team).await;

    let lists_groups = async {
        let groups = api.get("/accounts/{account}/access/groups?per_page=1000").await?;
        ensure!(
            groups.as_array().context("no list")?.iter().all(|it| it["id"].is_string() && it["name"].is_string()),
            "one has no id or name"
        );
        Ok(())
    };
    report.check("Access groups are listed with their ids and names", lists_groups).await;

    let include = json!([{"email": {"email": "dev@example.com"}}, {"email_domain": {"domain": "example.org"}}]);
    let policy = |decision: &str, include: &Value| json!({"name": format!("{}:{decision}", api.label), "decision": decision, "include": include, "exclude": [], "require": []});
    let app = |uris: &[&str], policy: &Value| {
        let destinations: Value = uris.iter().map(|uri| json!({"type": "public", "uri": uri})).collect();
        let policies = json!([{"id": policy["id"], "precedence": 1}]);
        json!({"type": "self_hosted", "name": api.label, "domain": uris[0], "destinations": destinations, "policies": policies})
    };
    let listed = async |path: &str, thing: &Value| {
        let all = api.get(&format!("{path}?per_page=1000")).await?;
        all.as_array()
            .into_iter()
            .flatten()
            .find(|other| other["id"] == thing["id"])
            .cloned()
            .context("it is not listed")
    };
    let [first, second] = ["first", "second"].map(|part| api.hostname(part));

    let make = async {
        let people = api.ok(Method::POST, POLICIES, policy("allow", &include)).await?;
        let mut new = app(&[&first], &people);
        new["session_duration"] = json!("2h");
        new["eager_redirect_cookie_setting"] = json!(false);
        Ok((api.ok(Method::POST, APPS, new).await?, people))
    };
    let Some((made, people)) = report.check("an application can refer to a reusable policy", make).await else {
        return report.skip("the rest about Access", "no application could be made");
    };
    let path = format!("{APPS}/{}", id(&made));

    let shows_policies = async {
        for app in [made.clone(), listed(APPS, &made).await?] {
            let policy = &app["policies"][0];
            ensure!(policy["include"] == include && policy["reusable"] == true && app["aud"].is_string(), "{app}");
        }
        ensure!(listed(POLICIES, &people).await?["app_count"] == 1, "the policy's app_count is not 1");
        Ok(())
    };
    report.check("an application comes with its policies in full, and a policy counts its users", shows_policies).await;

    let keeps_setting = async {
        ensure!(listed(APPS, &made).await?["eager_redirect_cookie_setting"] == false, "it is on, or not shown");
        Ok(())
    };
    report.check("an application's login can be kept from redirecting through all its hostnames", keeps_setting).await;

    let revoke = format!("{path}/revoke_tokens");
    report.check("an application's sessions can be ended", api.ok(Method::POST, &revoke, Value::Null)).await;

    let refuses_twin =
        async { api.send(Method::POST, APPS, app(&[&first], &people)).await?.ensure_refusal(&[409], &[11010]) };
    report.check("a second application at the same hostname gets 409 and error 11010", refuses_twin).await;

    let takes_itself_back = async {
        let mut new = listed(APPS, &made).await?;
        let read_only = ["id", "aud", "uid", "created_at", "updated_at", "self_hosted_domains"];
        new.as_object_mut().context("no object")?.retain(|key, value| !value.is_null() && !read_only.contains(&&**key));
        for (key, value) in app(&[&second, &first], &people).as_object().into_iter().flatten() {
            new[key] = value.clone();
        }
        let origins = [&first, &second].map(|name| format!("https://{name}"));
        new["cors_headers"] = json!({"allow_credentials": true, "allow_all_methods": true, "allow_all_headers": true, "allowed_origins": origins});
        let changed = api.ok(Method::PUT, &path, new).await?;
        let is_kept = changed["aud"] == made["aud"] && changed["session_duration"] == "2h";
        ensure!(is_kept && changed["domain"] == second && changed["destinations"][1].is_object(), "{changed}");
        Ok(())
    };
    let assumption =
        "PUT takes back what was listed, with a new domain, a second hostname and CORS, and keeps the audience";
    report.check(assumption, takes_itself_back).await;

    let exempts = async {
        let everyone = api.ok(Method::POST, POLICIES, policy("bypass", &json!([{"everyone": {}}]))).await?;
        let uri = format!("{first}/hooks/a");
        ensure!(api.ok(Method::POST, APPS, app(&[&uri], &everyone)).await?["domain"] == uri, "its domain was changed");
        Ok(())
    };
    report.check("a path can have an application beside that of its hostname", exempts).await;

    let frees_policy = async {
        api.ok(Method::DELETE, &path, Value::Null).await?;
        api.send(Method::DELETE, &path, Value::Null).await?.ensure_refusal(&[404], &[])?;
        ensure!(listed(POLICIES, &people).await?["app_count"].as_u64().unwrap_or(0) == 0, "its policy is still in use");
        api.ok(Method::DELETE, &format!("{POLICIES}/{}", id(&people)), Value::Null).await.map(drop)
    };
    report.check("a deleted application gets 404, and its policy can be deleted at once", frees_policy).await;
}
