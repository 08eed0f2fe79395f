from rsjax.selection.ocba import UOCBA
def recommended(task, crn): return UOCBA()
