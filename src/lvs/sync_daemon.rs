//! The kernel's connection synchronisation, for `lvs_sync_daemon`.

use std::io;

use log::info;

use crate::sys::ipvs::{Ipvs, SyncRole, SyncSettings};

const ROLES: [SyncRole; 2] = [SyncRole::Master, SyncRole::Backup];

/// The daemons that should run.
#[derive(Clone, Debug, PartialEq)]
pub struct Synchronisation {
    pub settings: SyncSettings,
    pub roles: &'static [SyncRole],
}

pub fn run(Synchronisation { settings, roles }: &Synchronisation) -> io::Result<()> {
    let mut ipvs = Ipvs::open()?;
    let running = ipvs.sync_daemons()?;
    for role in ROLES {
        let found = running.iter().find(|daemon| daemon.role == role);
        let is_right =
            found.is_some_and(|daemon| daemon.interface == settings.interface && daemon.id == u32::from(settings.id));
        let is_wanted = roles.contains(&role);
        if found.is_some() && !(is_right && is_wanted) {
            ipvs.stop_sync(role)?;
        }
        if is_wanted && !is_right {
            ipvs.start_sync(role, settings)?;
            let name = if role == SyncRole::Master { "master" } else { "backup" };
            info!("connection synchronisation runs on {} as {name}", settings.interface);
        }
    }
    Ok(())
}

pub fn stop(ipvs: &mut Ipvs) -> io::Result<()> {
    ROLES.into_iter().try_for_each(|role| ipvs.stop_sync(role))
}
