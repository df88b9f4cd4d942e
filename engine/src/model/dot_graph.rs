//! Reads a DOT file as a plain graph with labels.

use std::borrow::Cow;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::ModelError;
use super::dot_lexer::{Lexer, Token};

/// With these limits, reading a model takes less than a second and 200 MB.
const MAX_NODES: usize = 200_000;
const MAX_EDGES: usize = 1_000_000;

type Text<'a> = Cow<'a, str>;

/// The attributes that matter to a model.
#[derive(Clone, Default)]
pub(super) struct Attributes<'a> {
    pub(super) label: Option<Text<'a>>,
    /// The exact propositions, where a label cannot express them.
    pub(super) output: Option<Text<'a>>,
    pub(super) comment: Option<Text<'a>>,
}

pub(super) struct Edge<'a> {
    pub(super) source: u32,
    pub(super) target: u32,
    pub(super) label: Text<'a>,
    pub(super) line: usize,
}

#[derive(Default)]
pub(super) struct Graph<'a> {
    pub(super) attributes: Attributes<'a>,
    pub(super) nodes: IndexMap<Text<'a>, Attributes<'a>, FxBuildHasher>,
    pub(super) edges: Vec<Edge<'a>>,
}

pub(super) fn parse(text: &str) -> Result<Graph<'_>, ModelError> {
    let mut lexer = Lexer::new(text);
    let (token, line) = lexer.next()?;
    let mut parser = Parser { lexer, token, line, graph: Graph::default() };
    parser.keyword("strict")?;
    if !parser.keyword("digraph")? {
        return parser.unexpected("`digraph`, with which a DOT model begins");
    }
    if parser.token != Token::Sign('{') {
        parser.name()?;
    }
    if !parser.sign('{')? {
        return parser.unexpected("`{`");
    }
    // Subgraphs only group statements for the layout.
    let mut depth = 1_usize;
    while depth > 0 {
        if parser.sign('{')? {
            depth += 1;
        } else if parser.sign('}')? {
            depth -= 1;
        } else if !parser.sign(';')? {
            parser.statement()?;
        }
    }
    parser.sign(';')?;
    if parser.token != Token::End {
        return parser.unexpected("the end of the file, as it holds one model");
    }
    Ok(parser.graph)
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    token: Token<'a>,
    line: usize,
    graph: Graph<'a>,
}

impl<'a> Parser<'a> {
    fn advance(&mut self) -> Result<Token<'a>, ModelError> {
        let token;
        (token, self.line) = self.lexer.next()?;
        Ok(std::mem::replace(&mut self.token, token))
    }

    fn skip_if(&mut self, found: bool) -> Result<bool, ModelError> {
        if found {
            self.advance()?;
        }
        Ok(found)
    }

    fn sign(&mut self, sign: char) -> Result<bool, ModelError> {
        self.skip_if(self.token == Token::Sign(sign))
    }

    fn keyword(&mut self, keyword: &str) -> Result<bool, ModelError> {
        self.skip_if(matches!(self.token, Token::Word(word) if word.eq_ignore_ascii_case(keyword)))
    }

    fn unexpected<T>(&self, wanted: &str) -> Result<T, ModelError> {
        let found = match &self.token {
            Token::Word(word) => format!("`{word:.40}`"),
            Token::Quoted(text) => format!("\"{text:.40}\""),
            Token::Html => "an HTML label; write it as plain text in double quotes".into(),
            Token::Arrow => "`->`".into(),
            Token::Sign(sign) => format!("`{sign}`; put text that holds it in double quotes"),
            Token::End => "the end of the file; is it cut short?".into(),
        };
        Err(ModelError::new(self.line, format!("expected {wanted}, but found {found}")))
    }

    fn name(&mut self) -> Result<Text<'a>, ModelError> {
        let mut name = Text::default();
        loop {
            match &mut self.token {
                Token::Word(word) => name += *word,
                Token::Quoted(text) => name += std::mem::take(text),
                _ => return self.unexpected("a name"),
            }
            self.advance()?;
            if !self.sign('+')? {
                return Ok(name);
            }
        }
    }

    fn statement(&mut self) -> Result<(), ModelError> {
        if self.keyword("subgraph")? {
            return if self.token == Token::Sign('{') { Ok(()) } else { self.name().map(drop) };
        }
        if self.keyword("graph")? {
            let known = std::mem::take(&mut self.graph.attributes);
            self.graph.attributes = self.attributes(known)?;
            return Ok(());
        }
        if self.keyword("node")? || self.keyword("edge")? {
            return self.attributes(Attributes::default()).map(drop);
        }
        let (line, name) = (self.line, self.name()?);
        if self.sign('=')? {
            let value = self.value(false)?;
            if name == "comment" {
                self.graph.attributes.comment = value;
            }
            return Ok(());
        }
        let mut chain = vec![self.node(name)?];
        while self.skip_if(self.token == Token::Arrow)? {
            let name = self.name()?;
            chain.push(self.node(name)?);
        }
        if let [node] = chain[..] {
            let known = std::mem::take(&mut self.graph.nodes[node as usize]);
            self.graph.nodes[node as usize] = self.attributes(known)?;
            return Ok(());
        }
        if self.graph.edges.len() + chain.len() - 1 > MAX_EDGES {
            return Err(ModelError::new(
                line,
                format!("the model has more than the limit of {MAX_EDGES} edges"),
            ));
        }
        let label = self.attributes(Attributes::default())?.label.unwrap_or_default();
        if label.len() > super::MAX_LABEL_BYTES {
            return Err(super::long_label(line));
        }
        let edge = |ends: &[u32]| Edge { source: ends[0], target: ends[1], label: label.clone(), line };
        self.graph.edges.extend(chain.windows(2).map(edge));
        Ok(())
    }

    fn node(&mut self, name: Text<'a>) -> Result<u32, ModelError> {
        // A port only says where to draw the edge.
        while self.sign(':')? {
            self.name()?;
        }
        let entry = self.graph.nodes.entry(name);
        let index = entry.index();
        entry.or_default();
        if index > MAX_NODES {
            return Err(ModelError::new(
                self.line,
                format!("the model has more than the limit of {MAX_NODES} states"),
            ));
        }
        Ok(index as u32)
    }

    fn value(&mut self, matters: bool) -> Result<Option<Text<'a>>, ModelError> {
        if self.skip_if(!matters && self.token == Token::Html)? { Ok(None) } else { self.name().map(Some) }
    }

    fn attributes(&mut self, mut attributes: Attributes<'a>) -> Result<Attributes<'a>, ModelError> {
        while self.sign('[')? {
            while !self.sign(']')? {
                if self.sign(',')? || self.sign(';')? {
                    continue;
                }
                let key = self.name()?;
                if !self.sign('=')? {
                    return self.unexpected(&format!("`=` after `{key:.40}`"));
                }
                let value = self.value(key == "label")?;
                match &*key {
                    "label" => attributes.label = value,
                    "output" => attributes.output = value,
                    "comment" => attributes.comment = value,
                    _ => {}
                }
            }
        }
        Ok(attributes)
    }
}
