"""Seeded wording in eight languages: common words, strung together at random."""

from __future__ import annotations

import random
from collections.abc import Iterator

from coremark_core.simulation import wording as english

_WORDS = {
    "zh": """
        公司 会议 报告 计划 项目 市场 技术 发展 经济 管理 工作 问题 研究 系统 服务 产品 质量 安全 信息
        数据 文件 合同 预算 部门 人员 时间 地区 国家 社会 教育 环境 资源 生产 建设 组织 活动 方法 结果
        情况 条件 我们 他们 已经 正在 需要 可以 应该 继续 完成 提高 增加 减少 讨论 决定 通过 检查 说明
        提供 保护 支持 重要 主要 全部 今年 明天 以后 同时 因为 所以 但是 如果 根据 关于 对于 的 的 的 的
        了 和 在 是 有 不 一个 这些 中心 大学 银行 城市 交通 能源 价格 收入 标准 规定 责任 意见 目标
        水平 过程 内容 上 下 为
    """,
    "ja": """
        会社の 会議で 報告を 計画は 市場に 技術が 予算を 資料の 契約は 担当者が 来年の 地域で 問題を
        結果は 品質と 安全の 情報を 確認する 説明した 検討します 提出された 必要です ために について
        しかし また この その すべての 新しい 重要な データを システムの サービスが プロジェクトは
        コストを できる ている ました これから 工場では 価格が 研究の 時間を 私たちは 銀行と 方法で
        変更する ありません おいて よると
    """,
    "ko": """
        회사는 회의에서 보고서를 계획은 시장의 기술이 예산을 자료와 계약은 담당자가 내년에 지역에서
        문제를 결과는 품질과 안전을 정보를 확인하고 설명했다 검토합니다 제출된 필요하다 위하여 대하여
        그러나 또한 이 그 모든 새로운 중요한 사업의 비용을 있다 없는 것으로 공장에서 가격이 연구를
        시간을 우리는 은행과 방법으로 변경할 수 따라 정부가 결정한 내용을 다음 함께
    """,
    "ar": """
        الشركة الاجتماع التقرير الخطة السوق التقنية الميزانية العقد المدير العام المنطقة المشكلة النتيجة
        الجودة المعلومات في من على إلى عن مع هذا هذه التي الذي كان قد لا أن كل بعد قبل بين جديد مهم يجب
        يمكن قرر ناقش قدم راجع مشروع تكلفة مصنع سعر بحث وقت بنك طريقة تغيير لجنة وثيقة خلال حول ثم لكن
        أيضا عمل
    """,
    "fr": """
        le la les un une des de du et à en pour dans sur avec par que qui ne pas plus société réunion
        rapport projet marché technique budget contrat directeur année région problème résultat qualité
        sécurité doit peut présente examine décide prévoit après avant déjà très nouveau général coût
        usine prix étude délai banque méthode comité document dépenses français être été où ça hiver
        équipe livraison
    """,
    "ru": """
        компания совещание отчёт план рынок техника бюджет договор директор год район вопрос результат
        качество безопасность сведения и в на с по для не что как это после перед уже очень новый общий
        должен может представил проверяет решила обсудили проект расходы завод цена исследование срок
        банк способ комитет документ работы между будет также только поставка объём южный цифры
    """,
    "es": """
        el la los las un una de del y a en para con por que no más se su empresa reunión informe
        proyecto mercado técnica presupuesto contrato director año región problema resultado calidad
        seguridad debe puede presenta revisa decidió prevé después antes ya muy nuevo general coste
        fábrica precio estudio plazo banco método comité documento gastos mañana también según equipo
        entrega trabajo
    """,
}
# The space between words, the comma and the full stop.
_MARKS = {"zh": ("", "，", "。"), "ja": ("", "、", "。"), "ar": (" ", "، ", ". ")}


def paragraphs(language: str, seed: int) -> Iterator[str]:
    """Yield paragraphs without end."""
    if language == "en":
        yield from english.paragraphs(seed)
    rng, words = random.Random(seed), _WORDS[language].split()
    space, comma, stop = _MARKS.get(language, (" ", ", ", ". "))

    def sentence() -> str:
        clauses = (space.join(rng.choices(words, k=rng.randint(4, 9))) for _ in range(rng.randint(1, 3)))
        return comma.join(clauses).capitalize() + stop

    while True:
        yield "".join(sentence() for _ in range(rng.randint(3, 7)))
