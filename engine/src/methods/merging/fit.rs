//! A hypothesis together with the edge that each prefix of the pool takes. From that, the exact effect of
//! redirecting an edge on the likelihood can be computed.

use super::prior::{CONCENTRATION, Prior};
use crate::mdp::StateId;
use crate::methods::hypothesis::{Edge, Hypothesis, Label};
use crate::pool::{Pool, Prefix, ROOT};
use crate::statistics::ln_rising;
use crate::trace::{InputId, OutputId};

pub(super) type LinkId = u32;
/// Stands for the source state of the links of reset.
const BEFORE_RESET: StateId = StateId::MAX;

/// An edge that knows its prefixes. A link with the count 0 is not part of the hypothesis, and its target
/// means nothing.
pub(super) struct Link {
    pub(super) source: StateId,
    cell: u32,
    pub(super) output: OutputId,
    pub(super) target: StateId,
    /// The label that its target must have.
    pub(super) label: Label,
    pub(super) count: u32,
    pub(super) doubt: f32,
    /// The prior's weight for its output.
    weight: f64,
    /// The prefixes that end with this link, and some that once did.
    prefixes: Vec<Prefix>,
}

/// The links of one state and input, and the sum of their counts.
#[derive(Clone, Default)]
struct Cell {
    links: Vec<(OutputId, LinkId)>,
    count: u32,
}

/// A hypothesis in which links can be redirected on trial.
pub(super) struct Fit<'a> {
    pool: &'a Pool,
    prior: &'a Prior<'a>,
    inputs: usize,
    pub(super) labels: Vec<Label>,
    pub(super) links: Vec<Link>,
    /// First the cell of reset, then one for each state and input.
    cells: Vec<Cell>,
    /// For each prefix, the link of its last step.
    link_of: Vec<LinkId>,
    /// For each label, the nats that it takes to say which of its states a link leads to.
    naming_costs: Vec<f64>,
    /// The entries of `link_of` that the change on trial has overwritten.
    old_links: Vec<(Prefix, LinkId)>,
    /// The targets that the change on trial has overwritten.
    old_targets: Vec<(LinkId, StateId)>,
    /// The prefixes that a redirection has yet to follow. It is kept here to spare allocations.
    open: Vec<Prefix>,
    /// Whether a new link that takes over the steps of a self-loop is a self-loop too. If not, it leads back
    /// to the old state.
    pub(super) keeps_loops: bool,
}

impl<'a> Fit<'a> {
    /// Follows every prefix of `pool` through `hypothesis`. A step that has no fitting edge there leads to
    /// the first state with the right label.
    pub(super) fn new(hypothesis: &Hypothesis, pool: &'a Pool, prior: &'a Prior<'a>) -> Self {
        let labels = prior.labels.iter().max().map_or(0, |&last| last as usize + 1);
        let (mut states, mut first_state) = (vec![0.0_f64; labels], vec![None; labels]);
        for (&label, state) in
            hypothesis.labels.iter().zip(0..).filter(|&(&label, _)| (label as usize) < labels)
        {
            states[label as usize] += 1.0;
            first_state[label as usize].get_or_insert(state);
        }
        let mut fit = Self {
            pool,
            prior,
            inputs: hypothesis.inputs,
            labels: hypothesis.labels.iter().map(|&label| label.min(labels as Label)).collect(),
            links: Vec::new(),
            cells: vec![Cell::default(); 1 + hypothesis.cells.len()],
            link_of: vec![0],
            naming_costs: states.iter().map(|states| states.max(1.0).ln()).collect(),
            old_links: Vec::new(),
            old_targets: Vec::new(),
            open: Vec::new(),
            keeps_loops: false,
        };
        for (node, prefix) in pool.nodes().iter().zip(0..).skip(1) {
            let source = (node.parent != ROOT).then(|| fit.state_of(node.parent));
            let id = fit.link(source.unwrap_or(BEFORE_RESET), prefix);
            if fit.links[id as usize].count == 0 {
                let label = prior.labels[prefix as usize];
                let is_known = source.is_none_or(|source| (source as usize) < hypothesis.labels.len());
                let edges = if is_known { hypothesis.edges(source, node.input) } else { &[] };
                let known = edges
                    .iter()
                    .find(|it| it.output == node.output && fit.labels[it.target as usize] == label);
                let any = || *first_state[label as usize].get_or_insert_with(|| fit.add_state(label));
                fit.links[id as usize].target = known.map_or_else(any, |edge| edge.target);
                fit.links[id as usize].doubt = known.map_or(1.0, |edge| edge.doubt);
            }
            let link = &mut fit.links[id as usize];
            link.count += node.count;
            link.prefixes.push(prefix);
            fit.cells[link.cell as usize].count += node.count;
            fit.link_of.push(id);
        }
        fit
    }

    pub(super) fn add_state(&mut self, label: Label) -> StateId {
        self.labels.push(label);
        self.cells.resize(1 + self.labels.len() * self.inputs, Cell::default());
        (self.labels.len() - 1) as StateId
    }

    fn state_of(&self, prefix: Prefix) -> StateId {
        self.links[self.link_of[prefix as usize] as usize].target
    }

    fn cell(&self, state: StateId, input: InputId) -> usize {
        if state == BEFORE_RESET { 0 } else { 1 + state as usize * self.inputs + usize::from(input) }
    }

    /// The link by which the last step of `prefix` would leave `source`. It is created if there is none yet.
    fn link(&mut self, source: StateId, prefix: Prefix) -> LinkId {
        let (output, cell) = (self.pool[prefix].output, self.cell(source, self.pool[prefix].input));
        if let Some(&(_, known)) = self.cells[cell].links.iter().find(|link| link.0 == output) {
            return known;
        }
        let (id, weight) = (self.links.len() as LinkId, self.prior.weight(prefix));
        self.cells[cell].links.push((output, id));
        let (cell, label, prefixes) = (cell as u32, self.prior.labels[prefix as usize], Vec::new());
        self.links.push(Link {
            source,
            cell,
            output,
            target: 0,
            label,
            count: 0,
            doubt: 1.0,
            weight,
            prefixes,
        });
        id
    }

    /// Redirects `links` to `target` on trial, and gives the gain in log posterior. [`Self::keep`] or
    /// [`Self::undo`] must follow. If the gain falls below `floor`, it stops halfway and gives `None`, and
    /// only `undo` may follow.
    pub(super) fn redirect(&mut self, links: &[LinkId], target: StateId, floor: f64) -> Option<f64> {
        links.iter().for_each(|&link| self.set_target(link, target));
        let mut gain = 0.0;
        for &link in links {
            for index in 0..self.links[link as usize].prefixes.len() {
                self.open.clear();
                self.open.push(self.links[link as usize].prefixes[index]);
                while let Some(prefix) = self.open.pop() {
                    gain += self.follow(prefix);
                    if gain < floor {
                        return None;
                    }
                }
            }
        }
        Some(gain)
    }

    /// Moves the steps after `prefix` to the links of the state that it now leads to, and gives the gain.
    fn follow(&mut self, prefix: Prefix) -> f64 {
        let (pool, state) = (self.pool, self.state_of(prefix));
        let mut gain = 0.0;
        for child in pool.children(prefix) {
            let old = self.link_of[child as usize];
            if self.links[old as usize].source == state {
                break;
            }
            let (new, count) = (self.link(state, child), pool[child].count);
            if self.links[new as usize].count == 0 {
                let Link { source, target, .. } = self.links[old as usize];
                self.set_target(new, if self.keeps_loops && source == target { state } else { target });
            }
            self.old_links.push((child, old));
            self.relink(child, new);
            gain += self.gain_of_last(new, count) - self.gain_of_next(old, count);
            self.open.push(child);
        }
        gain
    }

    /// What `count` more steps along a link would add to the log posterior.
    fn gain_of_next(&self, link: LinkId, count: u32) -> f64 {
        self.gain_of_steps(link, 0, count)
    }

    /// What the last `count` steps along a link have added to the log posterior.
    fn gain_of_last(&self, link: LinkId, count: u32) -> f64 {
        self.gain_of_steps(link, count, count)
    }

    /// What `count` steps along a link add to the log posterior, once `without` of its steps are taken away.
    fn gain_of_steps(&self, link: LinkId, without: u32, count: u32) -> f64 {
        let link = &self.links[link as usize];
        let own = link.weight + f64::from(link.count - without);
        let all = CONCENTRATION + f64::from(self.cells[link.cell as usize].count - without);
        let likelihood =
            if count == 1 { (own / all).ln() } else { ln_rising(own, count) - ln_rising(all, count) };
        likelihood - if link.count == without { self.naming_costs[link.label as usize] } else { 0.0 }
    }

    fn set_target(&mut self, link: LinkId, target: StateId) {
        self.old_targets.push((link, std::mem::replace(&mut self.links[link as usize].target, target)));
    }

    fn relink(&mut self, prefix: Prefix, new: LinkId) {
        let (old, count) =
            (std::mem::replace(&mut self.link_of[prefix as usize], new), self.pool[prefix].count);
        self.links[old as usize].count -= count;
        self.cells[self.links[old as usize].cell as usize].count -= count;
        self.links[new as usize].count += count;
        self.cells[self.links[new as usize].cell as usize].count += count;
    }

    /// Takes back the change on trial.
    pub(super) fn undo(&mut self) {
        while let Some((prefix, link)) = self.old_links.pop() {
            self.relink(prefix, link);
        }
        while let Some((link, target)) = self.old_targets.pop() {
            self.links[link as usize].target = target;
        }
    }

    /// Makes the change on trial permanent.
    pub(super) fn keep(&mut self) {
        self.old_targets.clear();
        for (prefix, _) in self.old_links.drain(..) {
            self.links[self.link_of[prefix as usize] as usize].prefixes.push(prefix);
        }
    }

    /// The hypothesis as it now stands. It has only the states that the pool still visits, the most visited
    /// first.
    pub(super) fn hypothesis(&self) -> Hypothesis {
        let mut visits = vec![0; self.labels.len()];
        let used = || self.links.iter().filter(|link| link.count > 0);
        used().for_each(|link| visits[link.target as usize] += u64::from(link.count));
        let mut order: Vec<usize> = (0..visits.len()).filter(|&state| visits[state] > 0).collect();
        order.sort_by_key(|&state| std::cmp::Reverse(visits[state]));
        let (mut hypothesis, mut numbers) = (Hypothesis::new(self.inputs), vec![0; visits.len()]);
        for state in order {
            numbers[state] = hypothesis.add_state(self.labels[state]);
        }
        for link in used() {
            let input = (link.cell as usize).saturating_sub(1) % self.inputs;
            let (output, target) = (link.output, numbers[link.target as usize]);
            let edges = hypothesis.edges_mut(numbers.get(link.source as usize).copied(), input as InputId);
            edges.push(Edge { output, target, count: link.count, doubt: link.doubt });
        }
        hypothesis
    }
}
