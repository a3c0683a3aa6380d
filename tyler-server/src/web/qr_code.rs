//! A link as a QR code, for pages and terminals.

use std::fmt::Write;

use qrcode::{Color, EcLevel};

/// The light border that scanners need, in squares.
const MARGIN: usize = 4;

pub struct QrCode(qrcode::QrCode);

impl QrCode {
    /// None if the link is too long for any code.
    pub fn of(link: &str) -> Option<Self> {
        // A screen has no smudges to correct, and the least correction gives the smallest code.
        qrcode::QrCode::with_error_correction_level(link, EcLevel::L).ok().map(Self)
    }

    /// In squares, with the margin.
    pub fn side(&self) -> usize {
        self.0.width() + 2 * MARGIN
    }

    pub fn is_dark(&self, x: usize, y: usize) -> bool {
        let inside = MARGIN..MARGIN + self.0.width();
        inside.contains(&x) && inside.contains(&y) && self.0[(x - MARGIN, y - MARGIN)] == Color::Dark
    }

    /// The dark squares, as the `d` of an SVG path.
    pub fn svg_path(&self) -> String {
        let squares = (0..self.side()).flat_map(|y| (0..self.side()).map(move |x| (x, y)));
        squares.filter(|&(x, y)| self.is_dark(x, y)).fold(String::new(), |mut path, (x, y)| {
            _ = write!(path, "M{x} {y}h1v1h-1z");
            path
        })
    }
}
