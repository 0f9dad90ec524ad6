//! One router's operator, who gives one order at a time and remembers what the daemon has promised.

use super::site::{SERVERS, Site, server};
use crate::model::pool::{self, Admin};
use crate::model::protocol::{Request, Target};

#[derive(Clone, Debug)]
pub enum Order {
    Yield { name: String, slots: Vec<usize>, yielded: bool },
    Server(usize, Admin),
    Reload,
    Restart,
    Status,
}

pub struct Operator {
    pub awaited: Option<Order>,
    forces: bool,
    /// What each may be now. An order that has had no clear success may or may not be in force.
    pub yields: [Vec<bool>; 4],
    pub admins: [Vec<Admin>; SERVERS],
}

impl Operator {
    pub fn new() -> Operator {
        let (yields, admins) = (std::array::from_fn(|_| vec![false]), std::array::from_fn(|_| vec![Admin::Enabled]));
        Operator { awaited: None, forces: false, yields, admins }
    }

    pub fn give(&mut self, order: Order) -> Request {
        self.awaited = Some(order.clone());
        match order {
            Order::Yield { name, slots, yielded } => {
                for slot in slots {
                    self.yields[slot].push(yielded);
                }
                // Every other yield is forced.
                self.forces = !self.forces;
                if yielded {
                    Request::Yield { name: Some(name), force: self.forces }
                } else {
                    Request::Resume { name: Some(name) }
                }
            }
            Order::Server(number, admin) => {
                self.admins[number].push(admin);
                let target = Target { server: server(number).to_string(), service: None };
                Request::Order { target, order: pool::Order::Admin(admin), force: true }
            }
            Order::Reload => Request::Reload { dry_run: false },
            Order::Restart => Request::Restart,
            Order::Status => Request::Status,
        }
    }

    pub fn hear_success(&mut self, order: Order) {
        match order {
            Order::Yield { slots, yielded, .. } => {
                for slot in slots {
                    self.yields[slot] = vec![yielded];
                }
            }
            Order::Server(number, admin) => self.admins[number] = vec![admin],
            Order::Reload | Order::Restart | Order::Status => {}
        }
    }

    /// An instance's yield goes when the daemon takes up a file without that instance, which it may not.
    pub fn follow(&mut self, site: &Site) {
        for slot in (0..self.yields.len()).filter(|&slot| !site.instances[slot].present) {
            self.yields[slot].push(false);
            if let Some(Order::Yield { slots, .. }) = &mut self.awaited {
                slots.retain(|promised| *promised != slot);
            }
        }
    }
}
