//! Sync groups: from what each member could do, what all of them may do.

/// What one member could do on its own.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Readiness {
    Fault(String),
    #[default]
    Following,
    /// The member is master, or would be.
    Willing,
}

/// An instance outside any group always has `Lead`.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Directive {
    /// Be master if the election says so.
    Lead,
    /// Be backup.
    #[default]
    Hold,
    Fault(String),
}

/// The directive depends on the members' present readiness alone, so late or merged reports cannot wedge it.
pub fn directive<'a>(members: impl Iterator<Item = (&'a str, &'a Readiness)>) -> Directive {
    let mut directive = Directive::Lead;
    for (name, readiness) in members {
        match readiness {
            Readiness::Fault(cause) => return Directive::Fault(format!("group member {name}: {cause}")),
            Readiness::Following => directive = Directive::Hold,
            Readiness::Willing => {}
        }
    }
    directive
}
