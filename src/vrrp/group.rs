//! Sync groups: from what each member could do, what all of them may do.

/// What one member could do on its own.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Standing {
    Fault(String),
    #[default]
    Following,
    /// It is master, or would be.
    Willing,
}

/// An instance outside any group always has `Lead`.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Order {
    /// Be master if the election says so.
    Lead,
    /// Be backup.
    #[default]
    Hold,
    Fault(String),
}

/// The order depends on the present standings alone, so late or merged reports cannot wedge it.
pub fn order<'a>(members: impl Iterator<Item = (&'a str, &'a Standing)>) -> Order {
    let mut order = Order::Lead;
    for (name, standing) in members {
        match standing {
            Standing::Fault(cause) => return Order::Fault(format!("group member {name}: {cause}")),
            Standing::Following => order = Order::Hold,
            Standing::Willing => {}
        }
    }
    order
}
