//! Holds the source to the layers of docs/architecture.md.

use std::fs;
use std::path::{Path, PathBuf};

/// A module may import only those of earlier layers.
const LAYERS: &[&[&str]] = &[
    &["sys"],
    &["runtime"],
    &["model"],
    &["config"],
    &["vrrp", "check", "lvs", "notify", "control", "host", "track", "bfd", "snmp"],
    &["plan"],
    &["daemon", "ctl", "genhash", "fuzz"],
    &["lib"],
    &["bin"],
];

/// What `plan` would need to reach a clock, a file, a socket, another thread or the log.
const IMPURE: &[&str] = &[
    "Moment::now",
    "unix_time",
    "std::fs",
    "std::io",
    "std::env",
    "std::thread",
    "std::process",
    "std::sync::Mutex",
    "nix::",
    "mio::",
    "Netlink",
    "Sender",
    "Watchdog",
    "::open(",
    "spawn(",
    "error!",
    "warn!",
    "info!",
    "debug!",
];

struct Source {
    /// Below `src`.
    path: PathBuf,
    text: String,
}

impl Source {
    fn module(&self) -> &str {
        self.path.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs")
    }

    /// How many times `super::` leads from this file to the crate's root.
    fn depth(&self) -> usize {
        self.path.iter().count() - usize::from(self.path.ends_with("mod.rs"))
    }

    fn imports(&self) -> Vec<&str> {
        let code = self.text.lines().filter(|line| !line.trim_start().starts_with("//"));
        let up_to_root = format!("use {}", "super::".repeat(self.depth()));
        // An indented line may be in a module of the file's own, which is deeper.
        assert!(!code.clone().any(|line| line.starts_with(&up_to_root)), "{}: write crate::", self.path.display());
        let mut imports = Vec::new();
        for (start, prefix) in self.text.match_indices("crate::") {
            let rest = &self.text[start + prefix.len()..];
            match rest.strip_prefix('{') {
                Some(list) => imports.extend(list.split_once("};").unwrap().0.split(',').map(first_name)),
                None => imports.push(first_name(rest)),
            }
        }
        imports.retain(|name| !name.is_empty());
        imports
    }

    fn upward_imports(&self) -> Vec<String> {
        let own = self.module();
        let upward = self.imports().into_iter().filter(|name| *name != own && layer(name) >= layer(own));
        upward.map(|name| format!("{} imports {name}", self.path.display())).collect()
    }
}

fn first_name(path: &str) -> &str {
    path.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

fn layer(module: &str) -> usize {
    LAYERS.iter().position(|layer| layer.contains(&module)).unwrap_or_else(|| panic!("{module} is in no layer"))
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut folders, mut sources) = (vec![root.clone()], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let text = fs::read_to_string(&path).unwrap();
                sources.push(Source { path: path.strip_prefix(&root).unwrap().to_owned(), text });
            }
        }
    }
    sources
}

#[test]
fn imports_point_one_way() {
    let sources = sources();
    for module in LAYERS.concat() {
        assert!(sources.iter().any(|source| source.module() == module), "there is no module {module}");
    }
    let upward: Vec<String> = sources.iter().flat_map(Source::upward_imports).collect();
    assert!(upward.is_empty(), "{upward:#?}");
}

#[test]
fn an_upward_or_sideways_import_is_noticed() {
    let text = "use crate::sys::clock;\nuse crate::{model, plan::World};\nfn f() { crate::check::start() }".into();
    let source = Source { path: "vrrp/new.rs".into(), text };
    assert_eq!(source.upward_imports(), ["vrrp/new.rs imports plan", "vrrp/new.rs imports check"]);
}

#[test]
fn the_plan_is_pure() {
    let mut sources = sources();
    sources.retain(|source| source.module() == "plan" && !source.path.starts_with("plan/simulation"));
    assert!(!sources.is_empty());
    for Source { path, text } in sources {
        let found: Vec<_> = IMPURE.iter().filter(|word| text.contains(**word)).collect();
        assert!(found.is_empty(), "{} has {found:?}", path.display());
    }
}
