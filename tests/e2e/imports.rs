//! Imports point one way, and the code that decides has no I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::{Item, UseTree};

type ModulePath = Vec<String>;

#[derive(Default)]
struct Module {
    /// Without its tests.
    text: String,
    /// By the name that each has here.
    imports: Vec<(String, ModulePath)>,
}

fn modules() -> BTreeMap<ModulePath, Module> {
    let mut modules = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/lib.rs"), vec!["crate".into()], &mut modules);
    modules
}

fn read(file: &Path, path: ModulePath, modules: &mut BTreeMap<ModulePath, Module>) {
    let text = fs::read_to_string(file).unwrap();
    let (mut children, mut leaves) = (Vec::new(), Vec::new());
    for item in syn::parse_file(&text).unwrap().items {
        match item {
            Item::Mod(child)
                if child.content.is_none() && !text.contains(&format!("#[cfg(test)]\nmod {};", child.ident)) =>
            {
                children.push(child.ident.to_string())
            }
            Item::Use(import) => flatten(&import.tree, Vec::new(), &mut leaves),
            _ => {}
        }
    }
    let absolute = |relative: ModulePath| {
        let is_inside = ["self", "super"].contains(&relative[0].as_str()) || children.contains(&relative[0]);
        let mut absolute = if is_inside { path.clone() } else { Vec::new() };
        for name in relative.into_iter().filter(|name| name != "self") {
            if name == "super" { drop(absolute.pop()) } else { absolute.push(name) }
        }
        (absolute.last().unwrap().clone(), absolute)
    };
    let imports = leaves.into_iter().map(absolute).collect();
    modules
        .insert(path.clone(), Module { text: text.split("#[cfg(test)]\nmod tests").next().unwrap().into(), imports });
    for child in children {
        let beside = file.with_file_name(format!("{child}.rs"));
        let file = if beside.exists() { beside } else { file.with_file_name(&child).join("mod.rs") };
        read(&file, [&path[..], &[child]].concat(), modules);
    }
}

fn flatten(tree: &UseTree, mut path: ModulePath, leaves: &mut Vec<ModulePath>) {
    match tree {
        UseTree::Group(group) => return group.items.iter().for_each(|tree| flatten(tree, path.clone(), leaves)),
        UseTree::Path(next) => return flatten(&next.tree, [path, vec![next.ident.to_string()]].concat(), leaves),
        UseTree::Name(leaf) => path.push(leaf.ident.to_string()),
        UseTree::Rename(leaf) => path.push(leaf.ident.to_string()),
        UseTree::Glob(_) => {}
    }
    leaves.push(path);
}

/// Follows re-exports to where an item is defined.
fn origin<'a>(modules: &'a BTreeMap<ModulePath, Module>, path: &'a ModulePath) -> &'a ModulePath {
    let (name, parent) = path.split_last().unwrap();
    let exported = modules.get(parent).and_then(|module| module.imports.iter().find(|(other, _)| other == name));
    exported.filter(|(_, other)| other != path).map_or(path, |(_, other)| origin(modules, other))
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let (modules, mut edges) = (modules(), BTreeSet::new());
    for (from, module) in &modules {
        for to in module.imports.iter().map(|(_, path)| origin(&modules, path)) {
            // An import counts between the two siblings that its ends are in.
            let Some(fork) = from.iter().zip(to).position(|(a, b)| a != b) else { continue };
            if modules.contains_key(&to[..=fork]) {
                edges.insert((from[..=fork].join("::"), to[..=fork].join("::")));
            }
        }
    }
    assert!(edges.contains(&("crate::controller::engine".into(), "crate::controller::plan".into())), "{edges:#?}");
    loop {
        let rest = edges.clone();
        edges.retain(|(from, to)| rest.iter().any(|(other, _)| other == to) && rest.iter().any(|(_, it)| it == from));
        if edges == rest {
            break;
        }
    }
    assert!(edges.is_empty(), "these imports go round: {edges:#?}");
}

#[test]
fn the_code_that_decides_has_no_client_lock_clock_or_random_number() {
    let pure = ["claims", "desired", "engine", "observed", "plan", "retry", "step"];
    let mut modules = modules();
    modules.retain(|path, _| path.len() > 2 && path[1] == "controller" && pure.contains(&path[2].as_str()));
    assert!(modules.len() > pure.len());
    let is_translating = |path: &ModulePath| path.len() > 2 && path[1] == "routing" && path[2] != "reconcile";
    modules.extend(self::modules().into_iter().filter(|(path, _)| is_translating(path)));
    for (path, module) in modules {
        // A value of a Service's `sessionAffinity`, and words of the Gateway API's.
        let text = module.text.replace("ClientIP", "").replace("ClientCertificate", "");
        for word in ["async ", "tokio", "Client", "Mutex", "RwLock", "::now()", "rand::"] {
            assert!(!text.contains(word), "{} has {word}", path.join("::"));
        }
    }
}
