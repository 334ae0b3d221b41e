//! The one ACL evaluator, used by callees and by signaling alike.

use crate::wire::actr::acl_rule::{Permission, SourceRealm};
use crate::wire::actr::{Acl, AclRule, ActrId, ActrType};

impl Acl {
    /// Adds a rule that admits callers of the callee's own realm; see [`ActrType::pattern`].
    #[must_use]
    pub fn allow(self, callers: ActrType) -> Self {
        self.with(Permission::Allow, callers)
    }

    /// Adds a rule that shuts out callers of the callee's own realm, whatever else admits them.
    #[must_use]
    pub fn deny(self, callers: ActrType) -> Self {
        self.with(Permission::Deny, callers)
    }

    /// Any matching DENY wins, and no match means deny. A permission we do not know counts as DENY.
    pub fn permits(&self, caller: &ActrId, callee_realm: u32) -> bool {
        let mut matching = self.rules.iter().filter(|rule| rule.matches(caller, callee_realm)).peekable();
        matching.peek().is_some() && matching.all(|rule| rule.permission == Permission::Allow as i32)
    }

    fn with(mut self, permission: Permission, from_type: ActrType) -> Self {
        self.rules.push(AclRule { permission: permission.into(), from_type, source_realm: None });
        self
    }
}

impl AclRule {
    fn matches(&self, caller: &ActrId, callee_realm: u32) -> bool {
        let realm_matches = match self.source_realm {
            Some(SourceRealm::AnyRealm(true)) => true,
            Some(SourceRealm::RealmId(realm)) => caller.realm.realm_id == realm,
            Some(SourceRealm::AnyRealm(false)) | None => caller.realm.realm_id == callee_realm,
        };
        let part_matches = |pattern: &str, part: &str| pattern == "*" || pattern == part;
        realm_matches
            && part_matches(&self.from_type.manufacturer, &caller.r#type.manufacturer)
            && part_matches(&self.from_type.name, &caller.r#type.name)
            && part_matches(&self.from_type.version, &caller.r#type.version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> ActrType {
        ActrType::pattern(text).unwrap()
    }

    fn permits(acl: &Acl, caller: &str) -> bool {
        acl.permits(&caller.parse().unwrap(), 7)
    }

    #[test]
    fn no_match_means_deny() {
        assert!(!permits(&Acl::default(), "1@7/acme:Echo:1"));
        assert!(!permits(&Acl::default().allow(pattern("acme:Echo:2")), "1@7/acme:Echo:1"));
    }

    #[test]
    fn a_deny_wins_in_either_order() {
        let mut acl = Acl::default().allow(pattern("*:*:*")).deny(pattern("acme:*:1"));
        for _ in 0..2 {
            assert!(!permits(&acl, "1@7/acme:Echo:1"));
            assert!(permits(&acl, "1@7/acme:Echo:2"));
            acl.rules.reverse();
        }
    }

    #[test]
    fn other_realms_must_be_named() {
        let mut acl = Acl::default().allow(pattern("*:*:*"));
        let mut admits = |selector| {
            acl.rules[0].source_realm = selector;
            [permits(&acl, "1@7/a:B:1"), permits(&acl, "1@8/a:B:1")]
        };
        assert_eq!(admits(None), [true, false]);
        assert_eq!(admits(Some(SourceRealm::AnyRealm(false))), [true, false]);
        assert_eq!(admits(Some(SourceRealm::AnyRealm(true))), [true, true]);
        assert_eq!(admits(Some(SourceRealm::RealmId(8))), [false, true]);
    }

    #[test]
    fn an_unknown_permission_denies() {
        let mut acl = Acl::default().allow(pattern("*:*:*"));
        acl.rules[0].permission = 2;
        assert!(!permits(&acl, "1@7/a:B:1"));
    }
}
