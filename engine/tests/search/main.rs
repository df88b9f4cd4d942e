//! Whole searches on generated models, whose strategies are scored exactly.

mod assumptions;
mod claims;
mod driver;
mod gates;
mod generators;
mod methods;
mod protocols;
mod random_gates;
mod stacks;

use probbbc_engine::{Property, Settings};

/// A strategy is good if it reaches this share of the optimum, as in the paper.
const GOOD_SHARE: f64 = 0.975;

fn property(text: &str) -> Property {
    Property::parse(text).unwrap()
}

fn settings(seed: u64, max_steps: u64) -> Settings {
    let mut settings = Settings::default();
    (settings.seed, settings.max_steps, settings.precision) = (seed, max_steps, 0.05);
    settings
}
