from cryomaxcut_plugin.protocols.protocol_apply import ProtMaxCutApply
from cryomaxcut_plugin.protocols.protocol_classify import ProtMaxCutClassify3D
from cryomaxcut_plugin.protocols.protocol_compare import ProtMaxCutCompare
from cryomaxcut_plugin.protocols.protocol_simulate import ProtMaxCutSimulate

__all__ = ["ProtMaxCutApply", "ProtMaxCutClassify3D", "ProtMaxCutCompare", "ProtMaxCutSimulate"]
