"""Reads a page in the browser as a person would."""

import math


def chart(within, title):
    return within.locator(f'.chart:has([aria-label^="Chart: {title}"])').first


def read_out(chart):
    """What a chart says with the pointer at its right edge."""
    area = chart.locator(".u-over")
    area.hover()
    box = area.bounding_box()
    chart.page.mouse.move(math.ceil(box["x"] + box["width"]) - 1, box["y"] + box["height"] / 2)
    return chart.locator(".tip")


def is_painted(canvas):
    """Whether anything is drawn in colour: the axes and the grid are grey."""
    return canvas.evaluate("""canvas => {
        const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return data.some((red, i) => i % 4 === 0 && data[i + 3] > 200 && Math.abs(red - data[i + 2]) > 90);
    }""")


def fits_its_window(page):
    """No sideways scrolling, and no figure cut off in its box."""
    return page.evaluate("""() => [...document.querySelectorAll("html, .cell, .tile")]
        .every((box) => box.scrollWidth <= box.clientWidth)""")
