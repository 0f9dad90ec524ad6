//! `use_ipvlan`. The ipvlan becomes the instance's interface, and its own address a static one.

use std::collections::HashSet;

use crate::config::args::{Args, Parsed, look_up};
use crate::config::diagnostic::{error, warning};
use crate::config::resources::link_group;
use crate::model::config::{Config, Instance, Ipvlan, Kept, Vip, vmac_names};
use crate::sys::ip::{Family, Prefix};
use crate::sys::link::Address;

/// From linux/if_link.h.
const FLAGS: &[(&str, u16)] = &[("bridge", 0), ("private", 1), ("vepa", 2)];

#[derive(Default)]
pub struct IpvlanDraft {
    name: Option<String>,
    address: Option<Prefix>,
    link: Ipvlan,
}

pub fn read(args: &mut Args<'_, '_>) -> Parsed<IpvlanDraft> {
    let mut draft = IpvlanDraft::default();
    while args.peek().is_some() {
        if let Some(flags) = args.take_if(|word| look_up(FLAGS, word)) {
            draft.link.flags = flags;
        } else if let Some(address) = args.take_if(Prefix::parse) {
            draft.address = Some(address);
        } else if args.has("group") {
            draft.link.group = Some(link_group(args)?);
        } else if args.has("name") || draft.name.is_none() {
            draft.name = Some(args.new_interface()?);
        } else {
            break;
        }
    }
    Ok(draft)
}

impl IpvlanDraft {
    /// `taken` has the names of the other links that the daemon makes.
    pub fn apply(self, instance: &mut Instance, config: &mut Config, taken: &mut HashSet<String>) -> Parsed {
        let IpvlanDraft { name, address, link } = self;
        let (Some(base), None) = (instance.interface.clone(), &instance.vmac) else {
            return Err(warning(
                "use_ipvlan is ignored, because it needs an interface and no use_vmac",
                "correct that",
            ));
        };
        if address.map_or(Family::V6, |address| address.family()) != instance.family {
            return Err(error(
                "the ipvlan has no address of the instance's family to send from",
                "add one after use_ipvlan",
            ));
        }
        let name = match name {
            Some(name) if name != base && taken.insert(name.clone()) => name,
            Some(name) => return Err(error(format!("the ipvlan's name '{name}' is already in use"), "choose another")),
            None => {
                let mut names = vmac_names(&config.global.vmac_prefix, instance.vrid, instance.family);
                names.find(|name| taken.insert(name.clone())).unwrap_or_default()
            }
        };
        if let Some(prefix) = address {
            let own = Vip { address: Address::new(prefix), dev: name.clone(), wants_vmac: false };
            config.statics.addresses.push(Kept::new(own));
        }
        for vip in instance.resources.addresses.iter_mut().filter(|vip| vip.item.dev == base) {
            vip.item.dev = name.clone();
        }
        config.interfaces.insert(name.clone());
        instance.interface = Some(name);
        instance.ipvlan = Some(Ipvlan { base, ..link });
        Ok(())
    }
}
