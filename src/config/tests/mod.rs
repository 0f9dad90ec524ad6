mod diagnostics;
mod manual;
mod meaning;
mod stored;
mod syntax;
mod tracking;

use std::path::{Path, PathBuf};

use super::diagnostic::Level;
use super::{Loaded, load_bytes};
use crate::model::config::Config;

fn load(text: &str) -> Loaded {
    load_bytes(Path::new("/etc/test.conf"), text.as_bytes(), "left")
}

/// The model of a text that has nothing worse than notes.
fn clean(text: &str) -> Config {
    let loaded = load(text);
    assert!(loaded.worst() <= Some(Level::Note), "{:#?}", loaded.diagnostics);
    loaded.config
}

/// `extra` starts on line 5.
fn instance(extra: &str) -> String {
    format!("vrrp_instance A {{\ninterface lo\nvirtual_router_id 7\nvirtual_ipaddress {{ 192.0.2.100 }}\n{extra}\n}}\n")
}

/// `extra` starts on line 3.
fn service(extra: &str) -> String {
    format!("virtual_server 192.0.2.1 80 {{ protocol TCP\nreal_server 192.0.2.2 80\n{extra}\n}}\n")
}

/// A folder of files that is removed when dropped.
struct Folder {
    path: PathBuf,
}

impl Folder {
    fn with(name: &str, files: &[(&str, &str)]) -> Folder {
        let folder = std::env::temp_dir().join(format!("keepalived-rs-{}-{name}[x]", std::process::id()));
        for (path, text) in files {
            std::fs::create_dir_all(folder.join(path).parent().unwrap()).unwrap();
            std::fs::write(folder.join(path), text).unwrap();
        }
        Folder { path: folder }
    }

    fn load(&self, file: &str) -> Loaded {
        super::load(&self.path.join(file), "left")
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        _ = std::fs::remove_dir_all(&self.path);
    }
}
