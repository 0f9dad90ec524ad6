//! The things that happen to a cluster.

use super::Cluster;
use super::Context;
use super::kernel::{BASE, Maker, Sysctl};
use super::node::{Node, SYSCTLS, sysctl_path};
use super::operator::Order;
use super::site::{Place, SERVERS, SPARES, Site, host, spare};
use crate::model::pool::Admin;
use crate::sys::clock::Moment;
use crate::sys::ip::Prefix;
use crate::sys::monitor::Change;

pub fn upset(Cluster { context, site, nodes }: &mut Cluster) {
    if context.random.chance(20) {
        for _ in 0..=context.random.below(4) {
            site.edit(&mut context.random);
        }
        context.trace(format_args!("the files are edited: {site:?}"));
        for node in nodes {
            node.edit(site, context);
        }
        return;
    }
    context.node = context.random.below(2) as usize;
    let node = &mut nodes[context.node];
    match context.random.below(10) {
        0..3 => upset_process(node, context),
        3..5 => give_order(node, site, context),
        5..7 => change_health(node, context),
        _ => meddle(node, site, context),
    }
    node.notice_kernel(context);
}

fn upset_process(node: &mut Node, context: &mut Context) {
    match context.random.below(8) {
        0 | 1 => node.crash(context),
        2 | 3 => {
            let fuse = context.random.below(25) as u32;
            if let Some(worker) = &mut node.worker {
                worker.fuse = Some(fuse);
            }
        }
        4 | 5 => node.order(Order::Restart, context),
        6 => node.stop(context),
        _ => {
            context.trace(format_args!("both processes are killed"));
            node.kill(context);
        }
    }
}

fn give_order(node: &mut Node, site: &Site, context: &mut Context) {
    let slot = context.random.below(3) as usize;
    if context.random.chance(50) {
        let admin = [Admin::Enabled, Admin::Drained, Admin::Disabled][context.random.below(3) as usize];
        node.order(Order::Server(slot, admin), context);
    } else if site.instances[slot].present && node.is_at_rest(context.now) {
        let yielded = context.random.chance(70);
        node.order(Order::Yield { name: site.name(slot), slots: site.group_of(slot), yielded }, context);
    }
}

fn change_health(node: &mut Node, context: &mut Context) {
    match context.random.below(5) {
        0 | 1 => {
            node.host.is_faulty = !node.host.is_faulty;
            context.trace(format_args!("faulty: {}", node.host.is_faulty));
            if let Some(worker) = &mut node.worker {
                worker.report_file(&node.host, context);
            }
        }
        2 | 3 => node.host.failing_servers[context.random.below(SERVERS as u64) as usize] ^= true,
        _ => {
            let kernel = &mut node.host.kernel;
            context.trace(format_args!("link up: {}", !kernel.is_up()));
            kernel.set_enabled(BASE, !kernel.is_up());
        }
    }
}

/// An administrator's or another program's edit.
fn meddle(node: &mut Node, site: &Site, context: &mut Context) {
    let is_at_rest = node.is_at_rest(context.now);
    let kernel = &mut node.host.kernel;
    let pick = context.random.below(1 << 16) as usize;
    let kind = context.random.below(7);
    context.trace(format_args!("an outsider's edit of kind {kind}"));
    match kind {
        0 => {
            let ours = kernel.addresses.iter().filter(|(_, entry)| entry.maker != Maker::Host).map(|(key, _)| *key);
            if let Some((link, prefix)) = one_of(ours.collect(), pick) {
                kernel.remove_address(link, prefix);
            }
        }
        1 => {
            let ours = kernel.links.iter().filter(|(_, (_, maker))| *maker == Maker::Daemon).map(|(index, _)| *index);
            if let Some(index) = one_of(ours.collect(), pick) {
                kernel.remove_link(index);
            }
        }
        2 => {
            kernel.routes.pop_first();
            kernel.rules.pop_first();
            kernel.changes.push(Change::Routing);
        }
        3 => _ = kernel.sysctls.insert(sysctl_path(SYSCTLS[pick % SYSCTLS.len()]), Sysctl { value: 3, chosen: 3 }),
        4 => kernel.changes = vec![Change::Snapshot(kernel.snapshot())],
        5 => kernel.put_address(BASE, Prefix { ip: host(200), length: 24 }, Maker::Host, Moment::NEVER),
        // An address that the daemon may once have had, and may be asked for again.
        _ => {
            let ip = spare((pick % usize::from(SPARES)) as u8);
            if is_at_rest && site.spares_at(Place::Nowhere).any(|unused| unused == ip) && !kernel.has_ip(ip) {
                kernel.put_address(BASE, Prefix { ip, length: 32 }, Maker::Administrator, Moment::NEVER);
            }
        }
    }
}

fn one_of<T: Copy>(all: Vec<T>, pick: usize) -> Option<T> {
    all.get(pick % all.len().max(1)).copied()
}

pub fn abate(Cluster { context, nodes, .. }: &mut Cluster) {
    context.trace(format_args!("the storm is over"));
    context.is_stormy = false;
    for node in nodes {
        node.host.kernel.set_enabled(BASE, true);
        node.notice_kernel(context);
        node.prepare_for_calm(context);
        if let Some(worker) = &mut node.worker {
            worker.fuse = None;
        }
    }
}
