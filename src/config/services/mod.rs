//! Load balancing: virtual servers, and the groups of addresses that they may serve.

mod group;
mod keywords;
mod resolve;

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;

use super::args::{Args, Parsed};
use super::checks::{Inherited, TIMING};
use super::diagnostic::{Problem, error, note, warning};
use super::limits;
use super::table::Keywords;
use super::tracking::block_name;
use crate::model::config::{Config, Dataplane, VirtualServer};
use crate::model::nftables::{self, Limitation};
use crate::sys::ip::Family;
use crate::sys::ipvs::ServiceKey;
use group::{Selector, read_mark};
use keywords::{REAL, SERVICE, SHARED, ServiceDraft, Shared, endpoint};

/// The tables of services, for the spelling hints and the man-page check.
pub fn tables() -> [&'static dyn Keywords; 3] {
    [&SERVICE, &SHARED, &REAL]
}

/// Reads the address of a service that an instance tracks.
pub fn reference(args: &mut Args<'_, '_>) -> Parsed<SocketAddr> {
    let address = endpoint(args).map_err(Problem::fatal)?;
    let (mut is_known, mut was_suspended) = (false, false);
    let servers = args.context.config.servers.iter_mut().filter(|server| server.addresses().any(|own| own == address));
    for server in servers.filter_map(Arc::get_mut) {
        is_known = true;
        was_suspended |= std::mem::take(&mut server.ha_suspend);
    }
    if was_suspended {
        let cause =
            format!("ha_suspend is ignored for {address}, because a router at fault would never see it recover");
        args.report(warning(cause, "remove it"));
    }
    if !is_known {
        return Err(error(format!("there is no virtual server {address} to track"), "write its address and port"));
    }
    Ok(address)
}

/// Everything about load balancing that has been read.
#[derive(Default)]
pub struct Services {
    groups: HashMap<String, Vec<Selector>>,
    grouped_addresses: usize,
    taken: HashSet<ServiceKey>,
    pool_entries: usize,
}

impl Services {
    /// Gives the groups of `nftables_ipvs` marks that no other service has.
    pub fn finish(&self, config: &mut Config) {
        let is_free = |mark: &u32| {
            [Family::V4, Family::V6].iter().all(|&family| !self.taken.contains(&ServiceKey::Mark(family, *mark)))
        };
        let mut marks = (config.global.balancer.marking.first_mark..).filter(is_free);
        for server in config.servers.iter_mut().filter_map(Arc::get_mut).filter(|server| server.group_mark.is_some()) {
            server.group_mark = marks.next();
        }
    }

    pub fn read_group(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        let name = block_name(args)?;
        if self.groups.contains_key(&name) {
            return Err(warning(
                format!("group '{name}' is already defined, so this block is skipped"),
                format!("did you mean 'virtual_server group {name}'?"),
            ));
        }
        if self.grouped_addresses > limits::ALL_GROUP_ADDRESSES {
            return Err(error("the groups pass the limit of a million addresses", "use fwmarks instead"));
        }
        let selectors = group::read(args)?;
        self.grouped_addresses += selectors.len();
        self.groups.insert(name, selectors);
        Ok(())
    }

    pub fn read_server(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        if !args.has_block() {
            return Err(error("'virtual_server' needs a block", "add '{ ... }'"));
        }
        let group = if args.has("group") { Some(args.text()?) } else { None };
        let selectors = match &group {
            Some(name) => self.groups.get(name).cloned().unwrap_or_default(),
            None if args.has("fwmark") => vec![read_mark(args)?],
            None => vec![Selector::Address(endpoint(args)?)],
        };
        let mut draft = ServiceDraft::default();
        draft.server.quorum = 1;
        draft.server.policy.scheduler = "wlc".into();
        let mut shared = Shared::default();
        let mut inherited = Inherited::default();
        args.block(&mut [&mut SERVICE.on(&mut draft), &mut SHARED.on(&mut shared), &mut TIMING.on(&mut inherited)]);
        let entries = selectors.len().saturating_mul(draft.reals.len() + 1);
        self.pool_entries = self.pool_entries.saturating_add(entries);
        if self.pool_entries > limits::POOL_ENTRIES {
            return Err(error(
                "the pools pass the limit of 4 million entries",
                "use a fwmark instead of a large group",
            ));
        }
        draft.guess_protocol(&selectors, args);
        draft.choose_keys(&selectors, &shared);
        draft.choose_names(group.as_deref());
        draft.settle_policy(args);
        draft.settle_servers(&shared, &inherited, args);
        draft.settle_quorum(args);
        draft.settle_hold_address(args);
        draft.settle_snat(args);
        draft.settle_slow_start(args);
        let mut server = draft.server;
        self.claim_keys(&mut server, args);
        let marking = &args.context.config.global.balancer.marking;
        let has_address = server.keys.iter().any(|key| matches!(key, ServiceKey::Address(..)));
        if marking.table.is_some() && group.is_some() && has_address {
            server.group_mark = Some(marking.first_mark);
        }
        let limitations = match args.context.config.global.balancer.dataplane {
            Dataplane::Nftables => nftables::limitations(&server),
            Dataplane::Auto => nftables::unusable_forwarding(&server)
                .filter(|_| args.context.machine.lacks_ipvs())
                .into_iter()
                .collect(),
            Dataplane::Ipvs => Vec::new(),
        };
        for Limitation { cause, remedy } in limitations {
            args.report(warning(cause, remedy));
        }
        args.context.config.servers.push(Arc::new(server));
        Ok(())
    }

    /// Leaves `server` only the keys that it can use and that no earlier block has.
    fn claim_keys(&mut self, server: &mut VirtualServer, args: &mut Args<'_, '_>) {
        let count = server.keys.len();
        let usable = !server.servers.is_empty() || server.sorry.is_some();
        server.keys.retain(|key| usable && self.taken.insert(*key));
        let (fault, remedy) = if count == 0 {
            ("is ignored, because its group is missing or empty", "define the virtual_server_group")
        } else if !usable {
            return args.report(note(
                format!("virtual server {} is ignored, because it has no real servers", server.name),
                "add one",
            ));
        } else if server.keys.len() < count {
            ("repeats an earlier service, which is the one used", "merge the two")
        } else {
            return;
        };
        args.report(warning(format!("virtual server {} {fault}", server.name), remedy));
    }
}
