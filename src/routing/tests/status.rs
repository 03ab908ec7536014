//! Invariant 13: the status is true.

use super::*;

#[test]
fn a_route_loses_its_status_if_its_gateway_went_while_no_one_led() {
    let mut world = with_gateway([below("shop", "shop")]);
    assert!(world.condition("shop/shop", "Public").starts_with("Public"));
    world.objects.retain(|name, _| !name.starts_with("Gateway ") && !name.starts_with("Tunnel "));
    world.restart();
    assert_eq!(world.objects["HTTPRoute shop/shop"]["status"]["parents"], json!([]));
}

#[test]
fn why_an_ingress_is_closed_is_readable_and_counted_for_as_long_as_it_holds() {
    const COUNT: &str = r#"routes_closed{kind="Ingress",reason="RestrictionNotSupported"}"#;
    let site = ingress("site", SHOP, &["/"], "web");
    let mut world = World::with(&[], [site.clone()]);
    world.apply([annotated(site, "konghq.com/plugins", "key-auth")]);
    world.restart();
    assert!(world.problems("site").contains("konghq.com/plugins") && world.metrics().contains(&format!("{COUNT} 1")));
    assert!(world.summaries["shop/ingress"].degraded.as_ref().unwrap().message.contains("Ingress shop/site"));

    world.patch("Ingress shop/site", json!({"metadata": {"annotations": {"konghq.com/plugins": null}}}));
    assert!(world.problems("site").is_empty() && world.metrics().contains(&format!("{COUNT} 0")));
    assert_eq!(world.summaries["shop/ingress"].degraded, None);
}

#[test]
fn an_ingress_whose_host_another_namespace_has_is_told_how_to_share() {
    let mut world = World::with(&[], [ingress("site", SHOP, &["/"], "web")]);
    world.is_cloudflare_down = true;
    let waiting = json!({"name": SHOP, "waiting": true, "reason": "SlugConflict", "message": "it is in use"});
    world.patch("Tunnel shop/ingress", json!({"status": {"hostnames": [waiting]}}));
    assert!(world.problems("site").contains("ingressClass.gateway"));
}

#[test]
fn an_ingress_that_left_the_class_while_no_one_led_loses_our_address_and_no_other() {
    let mut world =
        World::with(&[], ["a", "b"].map(|name| ingress(name, &format!("{name}.example.com"), &["/"], "web")));
    let theirs = json!({"loadBalancer": {"ingress": [{"ip": "192.0.2.1"}]}});
    for name in ["Ingress shop/a", "Ingress shop/b"] {
        assert_eq!(
            world.objects[name]["status"]["loadBalancer"]["ingress"][0]["hostname"],
            "shop-ingress.cfargotunnel.com"
        );
        world.objects.get_mut(name).unwrap()["spec"]["ingressClassName"] = json!("nginx");
    }
    world.objects.get_mut("Ingress shop/b").unwrap()["status"] = theirs.clone();
    world.restart();
    assert_eq!(world.objects["Ingress shop/a"]["status"], json!({"loadBalancer": {}}));
    assert_eq!(world.objects["Ingress shop/b"]["status"], theirs);
}
