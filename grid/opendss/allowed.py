"""What a user's script may ask of the engine. Anything that is not listed here is refused."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that change only the circuit in memory, and go to the engine with their words.
PLAIN_COMMANDS = _names(
    "buildy calcvoltagebases close disable enable init makebuslist open reprocessbuses setkvbase setloadandgenkv"
)

# Commands that show, write or start something, or step through time. The circuit is the same without them.
IDLE_COMMANDS = _names(
    """
    ? _showcontrolqueue about addbusmarker alignfile allpceatbus allpdeatbus calcincmatrix calcincmatrix_o
    calclaplacian cktlosses classes cleanup clearbusmarkers closedi comhelp comparecases currents cvrtloadshapes di_plot
    doscmd dump export exportoverloads exportvviolations fileedit finishtimestep formedit get giscoords help interpolate
    losses next nodediff nodelist panel phaselosses plot powers pstcalc puvoltages quit refine_buslevels relcalc reset
    rotate sample save seqcurrents seqpowers seqvoltages show summary top totalpowers totals userclasses uuids variable
    varnames varvalues vdiff visualize voltages wait yearlycurves ysc zsc zsc012 zsc10 zscrefresh
    """
)

# Options of `Set` that describe the circuit. The others are about output, time or the solver, which gridtick sets.
OPTIONS = _names(
    """
    %normal allocationfactors basefrequency cfactors cktmodel controlmode defaultbasefrequency earthmodel frequency
    genmult loadmult longlinecorrection voltagebases
    """
)

ELEMENTS = _names(
    """
    autotrans capacitor capcontrol cndata expcontrol fault fuse generator gendispatcher indmach012 invcontrol line
    linecode linegeometry linespacing load pvsystem reactor recloser regcontrol relay storage storagecontroller
    swtcontrol tcc_curve transformer tsdata vsource wiredata xfmrcode xycurve
    """
)

# A single steady state does not use these, but loads name them. They are made empty, so their files are not read.
SHAPES = _names("growthshape loadshape priceshape spectrum tshape")

# These only record.
RECORDERS = _names("energymeter monitor sensor")

# Properties that write a log, those that load a program, and those that read a file.
LOGS = _names("debugtrace eventlog")
PROGRAMS = _names("dynadata dynadll shaftdata shaftmodel userdata usermodel")
FILES = _names("csvfile dblfile sngfile")
